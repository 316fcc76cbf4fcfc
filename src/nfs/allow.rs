//! `--allow`: which addresses may call, and as whom. Options and their defaults are those of exports(5).
//!
//! The rule with the longest prefix decides, and the first of equals. An IPv4-mapped address is its IPv4 address, in
//! a rule and in a caller alike, so it makes no difference which kind of socket a client reached.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::{Arc, RwLock, RwLockReadGuard};

use ipnet::IpNet;

use crate::rpc::{Auth, AuthSys, Groups};

const NOBODY: u32 = 65_534;
/// Only root can bind a port below this.
const UNPRIVILEGED_PORT_MIN: u16 = 1024;
const MAPPED_PREFIX_BITS: u8 = 96;

/// Options of exports(5) that ask for what Echo does anyway, or tune something that it does not have.
const HARMLESS: [&str; 10] =
    ["sync", "async", "wdelay", "no_wdelay", "no_subtree_check", "hide", "nohide", "crossmnt", "no_acl", "sec=sys"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("'{0}' is not an address, a network or '*' (host names are not looked up): write one like 10.0.0.0/24")]
    Network(String),
    #[error("'{0}' is not CIDR(OPTIONS): write one rule like '10.0.0.0/24(rw)', with no space, in each --allow")]
    Syntax(String),
    #[error("'{0}' does not give a numeric id: write one like anonuid=65534")]
    Id(String),
    #[error(
        "'{0}' is not a supported option: use ro, rw, secure, insecure, root_squash, no_root_squash, all_squash, \
         anonuid=N or anongid=N"
    )]
    Option(String),
}

/// One `CIDR(OPTIONS)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// `None` is everyone.
    network: Option<IpNet>,
    writable: bool,
    secure: bool,
    root_squash: bool,
    all_squash: bool,
    anonymous_uid: u32,
    anonymous_gid: u32,
}

impl FromStr for Rule {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Rule, RuleError> {
        let text = text.trim();
        let (network, options) = match text.split_once('(') {
            Some((network, options)) => (network, options.strip_suffix(')')),
            None => (text, Some("")),
        };
        // In /etc/exports a space before the bracket grants the options to everyone. Guess neither meaning.
        let options = options
            .filter(|options| !options.contains(['(', ')']) && !network.contains(char::is_whitespace))
            .ok_or_else(|| RuleError::Syntax(text.into()))?;
        let network = match network {
            "*" => None,
            _ => Some(parse_network(network).ok_or_else(|| RuleError::Network(network.into()))?),
        };
        let mut rule = Rule {
            network,
            writable: false,
            secure: true,
            root_squash: true,
            all_squash: false,
            anonymous_uid: NOBODY,
            anonymous_gid: NOBODY,
        };
        options
            .split(',')
            .map(str::trim)
            .filter(|option| !option.is_empty())
            .try_for_each(|option| rule.set(option))?;
        Ok(rule)
    }
}

fn parse_network(text: &str) -> Option<IpNet> {
    let (address, mask) = text.split_once('/').map_or((text, None), |(address, mask)| (address, Some(mask)));
    let address = address.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(address);
    let address: IpAddr = address.parse().ok()?;
    let bits = match mask {
        Some(mask) => mask.parse().ok().or_else(|| ipnet::ipv4_mask_to_prefix(mask.parse().ok()?).ok())?,
        None => IpNet::from(address).prefix_len(),
    };
    let canonical = address.to_canonical();
    let bits = if canonical == address { bits } else { bits.checked_sub(MAPPED_PREFIX_BITS)? };
    Some(IpNet::new(canonical, bits).ok()?.trunc())
}

impl Rule {
    fn set(&mut self, option: &str) -> Result<(), RuleError> {
        let id = |value: &str| value.parse().ok().filter(|id| *id != u32::MAX).ok_or(RuleError::Id(option.into()));
        match (option, option.split_once('=')) {
            ("ro" | "rw", _) => self.writable = option == "rw",
            ("secure" | "insecure", _) => self.secure = option == "secure",
            ("root_squash" | "no_root_squash", _) => self.root_squash = option == "root_squash",
            ("all_squash" | "no_all_squash", _) => self.all_squash = option == "all_squash",
            (_, Some(("anonuid", value))) => self.anonymous_uid = id(value)?,
            (_, Some(("anongid", value))) => self.anonymous_gid = id(value)?,
            _ if HARMLESS.contains(&option) => {}
            _ => return Err(RuleError::Option(option.into())),
        }
        Ok(())
    }

    /// The addresses that it covers, as EXPORT lists them.
    pub(super) fn clients(&self) -> String {
        self.network.map_or("*".into(), |network| network.to_string())
    }

    fn user(&self, auth: &Auth) -> AuthSys {
        // An id of -1 is "no id" to chown(2), so it must never come to own a file.
        let map = |id: u32, anonymous| if id == u32::MAX || (id == 0 && self.root_squash) { anonymous } else { id };
        match auth {
            Auth::Sys(user) if !self.all_squash => AuthSys {
                uid: map(user.uid, self.anonymous_uid),
                gid: map(user.gid, self.anonymous_gid),
                groups: user.groups.iter().map(|&group| map(group, self.anonymous_gid)).collect(),
            },
            _ => AuthSys { uid: self.anonymous_uid, gid: self.anonymous_gid, groups: Groups::default() },
        }
    }
}

impl std::fmt::Display for Rule {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut options = vec![if self.writable { "rw" } else { "ro" }.to_owned()];
        let flags =
            [(!self.secure, "insecure"), (!self.root_squash, "no_root_squash"), (self.all_squash, "all_squash")];
        options.extend(flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, option)| option.into()));
        let ids = [("anonuid", self.anonymous_uid), ("anongid", self.anonymous_gid)];
        options.extend(ids.into_iter().filter(|(_, id)| *id != NOBODY).map(|(option, id)| format!("{option}={id}")));
        write!(formatter, "{}({})", self.clients(), options.join(","))
    }
}

/// In a charter a rule is a byte of flags (writable, secure, root_squash, all_squash, has ids, from the lowest bit), the
/// length of its address (0, 4 or 16), that address, its prefix's length, and the two ids if it has them.
impl Rule {
    pub fn encode(&self) -> Vec<u8> {
        let has_ids = [self.anonymous_uid, self.anonymous_gid] != [NOBODY; 2];
        let flags = [has_ids, self.all_squash, self.root_squash, self.secure, self.writable];
        let address = match self.network {
            Some(IpNet::V4(network)) => network.addr().octets().to_vec(),
            Some(IpNet::V6(network)) => network.addr().octets().to_vec(),
            None => Vec::new(),
        };
        let head = [flags.into_iter().fold(0, |bits, flag| bits << 1 | u8::from(flag)), address.len() as u8];
        let ids = [self.anonymous_uid, self.anonymous_gid].map(u32::to_le_bytes).concat();
        [
            &head[..],
            &address[..],
            &[self.network.map_or(0, |network| network.prefix_len())],
            if has_ids { &ids } else { &[] },
        ]
        .concat()
    }

    /// As many as are whole.
    pub fn decode_all(mut bytes: &[u8]) -> Vec<Rule> {
        let next = || {
            let (flags, length) = (*bytes.split_off_first()?, *bytes.split_off_first()?);
            let (address, prefix) = (bytes.split_off(..usize::from(length))?, *bytes.split_off_first()?);
            let network = match length {
                0 => None,
                4 => Some(IpNet::new(<[u8; 4]>::try_from(address).ok()?.into(), prefix).ok()?),
                _ => Some(IpNet::new(<[u8; 16]>::try_from(address).ok()?.into(), prefix).ok()?),
            };
            let [writable, secure, root_squash, all_squash, has_ids] = std::array::from_fn(|bit| flags >> bit & 1 == 1);
            let mut id =
                || if has_ids { bytes.split_off(..4)?.try_into().ok().map(u32::from_le_bytes) } else { Some(NOBODY) };
            Some(Rule {
                network,
                writable,
                secure,
                root_squash,
                all_squash,
                anonymous_uid: id()?,
                anonymous_gid: id()?,
            })
        };
        std::iter::from_fn(next).collect()
    }
}

/// What a caller may do, and as whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    pub user: AuthSys,
    pub writable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Denial {
    #[error("no --allow rule covers its address")]
    Stranger,
    #[error("it calls from an unprivileged port, which needs the option 'insecure' in its --allow rule")]
    UnprivilegedPort,
}

/// The rules, most specific first. Clones share them, and so see each change.
#[derive(Clone, Debug)]
pub struct Allow(Arc<RwLock<Vec<Rule>>>);

impl Default for Allow {
    fn default() -> Allow {
        let rule = |network| format!("{network}(rw,no_root_squash,insecure)").parse().expect("a valid rule");
        Allow::new(["127.0.0.0/8", "::1"].map(rule).into())
    }
}

impl Allow {
    /// With no rules, this is the default: loopback, `rw,no_root_squash,insecure`.
    pub fn new(rules: Vec<Rule>) -> Allow {
        if rules.is_empty() {
            return Allow::default();
        }
        let allow = Allow(Arc::default());
        allow.set(rules);
        allow
    }

    /// The same rules, to be changed apart.
    pub fn copy(&self) -> Allow {
        Allow::new(self.rules())
    }

    pub fn set(&self, mut rules: Vec<Rule>) {
        rules.sort_by_key(|rule| Reverse(rule.network.map(|network| network.prefix_len())));
        *self.0.write().expect("nothing panics under this lock") = rules;
    }

    fn read(&self) -> RwLockReadGuard<'_, Vec<Rule>> {
        self.0.read().expect("nothing panics under this lock")
    }

    /// Whether any rule covers the address.
    pub fn knows(&self, address: IpAddr) -> bool {
        self.rule(address).is_some()
    }

    pub fn rules(&self) -> Vec<Rule> {
        self.read().clone()
    }

    pub(super) fn grant(&self, caller: SocketAddr, auth: &Auth) -> Result<Grant, Denial> {
        let rule = self.rule(caller.ip()).ok_or(Denial::Stranger)?;
        if rule.secure && caller.port() >= UNPRIVILEGED_PORT_MIN {
            return Err(Denial::UnprivilegedPort);
        }
        Ok(Grant { user: rule.user(auth), writable: rule.writable })
    }

    fn rule(&self, address: IpAddr) -> Option<Rule> {
        let address = address.to_canonical();
        self.read().iter().find(|rule| rule.network.is_none_or(|network| network.contains(&address))).cloned()
    }
}
