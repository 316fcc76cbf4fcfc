//! Which boxes a server starts with: those of the flags, as `echo-ctl box` has changed them since.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::first_repeat;
use crate::replica;
use crate::server::Error;
use crate::server::catalogue::{Catalogue, File};
use crate::server::flags::{BoxFlag, Flags};
use crate::server::shelf::BOXES_MAX;

pub(super) struct Plan {
    pub name: String,
    pub wire_name: String,
    pub path: PathBuf,
    pub spread: usize,
    pub is_created: bool,
}

/// The first plans are those of `flags.boxes`, from which the deleted boxes are taken out. A flag may give a box's first
/// name or its present one.
pub(super) fn plans(flags: &mut Flags, catalogue: &Catalogue) -> Result<Vec<Plan>, Error> {
    if let Some(name) = first_repeat(flags.boxes.iter().map(|flag| &flag.name)) {
        return Err(Error::Flags(format!("--box {name} is given twice. Give each box its own name")));
    }
    let listed = catalogue.files.iter().filter_map(|(wire_name, file)| {
        let (File::At(path), Some(entry)) = (file, catalogue.boxes.get(wire_name)) else { return None };
        let name = catalogue.living().find(|(wire, ..)| wire == wire_name).map_or(&*entry.name, |(_, name, _)| name);
        let (path, spread) = (flags.data.join(path), entry.birth.map_or(0, |birth| birth.spread));
        Some(Plan { name: name.into(), wire_name: wire_name.clone(), path, spread, is_created: entry.birth.is_some() })
    });
    let (mut others, mut plans, mut gone): (Vec<Plan>, _, _) = (listed.collect(), Vec::new(), Vec::new());
    for (position, BoxFlag { name, path }) in flags.boxes.iter().enumerate() {
        let by_wire_name = others.iter().position(|plan| plan.wire_name == *name);
        let is_unclaimed = |plan: &Plan| flags.boxes.iter().all(|flag| flag.name != plan.wire_name);
        let mut plan = match by_wire_name.or(others.iter().position(|plan| plan.name == *name && is_unclaimed(plan))) {
            Some(found) => others.remove(found),
            None if catalogue.files.contains_key(name) || plans.iter().any(|plan: &Plan| plan.name == *name) => {
                tracing::info!("--box {name} is ignored: `echo-ctl box` has deleted it, or another flag names it");
                gone.push(name.clone());
                continue;
            }
            None => {
                let path = flags.data.join(format!("{name}.box"));
                Plan { name: name.clone(), wire_name: name.clone(), path, spread: 0, is_created: false }
            }
        };
        plan.spread = if plan.is_created { plan.spread } else { position };
        // The flag may be left over from a deleted box whose name this one has taken.
        let is_its_own = plan.wire_name == *name || !catalogue.files.contains_key(name) && !plan.path.exists();
        plans.push(Plan { path: path.clone().filter(|_| is_its_own).unwrap_or(plan.path), ..plan });
    }
    flags.boxes.retain(|flag| !gone.contains(&flag.name));
    flags.listen.retain(|flag| flag.only_box.as_ref().is_none_or(|name| !gone.contains(name)));
    flags.floating.retain(|flag| flag.only_box.as_ref().is_none_or(|name| !gone.contains(name)));
    plans.extend(others);
    require!(!plans.is_empty(), "every --box has been deleted. Name another");
    if flags.boxes.is_empty() {
        flags.boxes.push(BoxFlag { name: plans[0].name.clone(), path: None });
    }
    check(&plans).map(|()| plans)
}

fn check(plans: &[Plan]) -> Result<(), Error> {
    require!(plans.len() <= BOXES_MAX, "one server can hold at most {BOXES_MAX} boxes");
    if let Some(path) = first_repeat(plans.iter().map(|plan| &plan.path)) {
        let path = path.display();
        return Err(Error::Flags(format!("the box {path} is given twice. Give each its own name and file")));
    }
    let mut owners = BTreeMap::new();
    for Plan { name, wire_name, .. } in plans {
        if let Some(other) = owners.insert(replica::tags(wire_name), name) {
            return Err(Error::Flags(format!(
                "the names of the boxes {other} and {name} hash alike, so their datagrams could not be told apart. \
                 Rename one"
            )));
        }
    }
    Ok(())
}
