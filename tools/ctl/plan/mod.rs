//! `echo-ctl plan`: which groups to compare, and the table of them.

mod curves;

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{ValueEnum, value_parser};
use echo::plan::{Group, Scheme, Shares};
use echo::server::table;

use crate::{Outcome, print, print_json};
use curves::Curves;

/// 365.25 days, in seconds, which is also what `1y` means in a flag.
const YEAR: f64 = 31_557_600.0;
/// Beyond these, the rarest states of a large group would not fit a float.
const RATIOS: RangeInclusive<f64> = 1e-12..=1e6;

#[derive(clap::Args)]
pub struct Options {
    /// How long a host runs before it fails, on average, like 100h or 2y
    #[arg(long, value_name = "TIME", value_parser = time, allow_hyphen_values = true)]
    mttf: Duration,
    /// How long it then takes to be back and to have caught up, on average
    #[arg(long, value_name = "TIME", value_parser = time, allow_hyphen_values = true)]
    mttr: Duration,
    /// Only this scheme [default: all]
    #[arg(long, ignore_case = true)]
    scheme: Option<Scheme>,
    /// How many full copies, up to 9 [default: the usual counts; with --scheme, the fewest that survive a failure]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u8).range(1..=9))]
    copies: Option<u8>,
    /// How many witnesses, in the schemes that have them [default: one fewer than the copies]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u8).range(0..=8))]
    witnesses: Option<u8>,
    /// Draw the curves in this file, and not in the terminal
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Report<'a> {
    mttf_seconds: f64,
    mttr_seconds: f64,
    ratio: f64,
    #[serde(flatten)]
    only: Option<&'a Row>,
    schemes: &'a [Row],
}

#[derive(serde::Serialize)]
struct Row {
    #[serde(flatten)]
    group: Group,
    #[serde(flatten)]
    shares: Shares,
    downtime_seconds_per_year: f64,
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| !time.is_zero());
    time.ok_or("write a time above zero with its unit, like 30min, 5h, 90d or 2y")
}

pub fn run(options: Options) -> Outcome {
    let (mttf, mttr) = (options.mttf.as_secs_f64(), options.mttr.as_secs_f64());
    let ratio = mttr / mttf;
    if !RATIOS.contains(&ratio) {
        let (least, most) = RATIOS.into_inner();
        refuse(&format!("--mttr is {ratio:.1e} times --mttf, and must be {least:e} to {most:e}. Check the units"));
    }
    if let Some(scheme) = options.scheme.filter(|scheme| !scheme.has_witnesses() && options.witnesses > Some(0)) {
        refuse(&format!("{} has no witnesses. Leave out --witnesses, or choose another --scheme", name(scheme)));
    }
    let row = |group: Group| {
        let shares = group.solve(ratio);
        Row { group, shares, downtime_seconds_per_year: shares.unavailability * YEAR }
    };
    let rows: Vec<Row> = groups(&options).into_iter().map(row).collect();
    let curves = || Curves::new(rows.iter().map(|row| row.group), mttf, mttr);
    if let Some(path) = &options.svg {
        std::fs::write(path, curves().svg()?)
            .map_err(|error| format!("cannot write {}: {error}. Check the path and its permissions", path.display()))?;
    }
    if options.json {
        let only = rows.first().filter(|_| rows.len() == 1);
        return print_json(&Report { mttf_seconds: mttf, mttr_seconds: mttr, ratio, only, schemes: &rows });
    }
    let curves = curves();
    let picture = options.svg.map_or_else(|| curves.text(), |path| format!("The curves are in {}.\n", path.display()));
    print(&format!(
        "Each host fails after {} and is back after {}, on average: a ratio of {}.\n\n{}\n{picture}\n\
         The model has independent failures, exponential times, no partitions, no lost disks, and witnesses with room.\n\
         It leaves out the pause of each failover, about one --lease: at the default, that adds {} a year.\n",
        span(mttf),
        span(mttr),
        rounded(ratio),
        comparison(&rows, &curves),
        span(YEAR / mttf * 0.3),
    ))
}

/// Exits as for any other wrong argument.
fn refuse(reason: &str) -> ! {
    clap::Error::raw(ErrorKind::ValueValidation, format!("{reason}\n")).exit()
}

fn groups(options: &Options) -> Vec<Group> {
    let mut groups = Vec::new();
    for &scheme in options.scheme.as_ref().map_or(Scheme::value_variants(), std::slice::from_ref) {
        let counts = match (options.copies, options.scheme, scheme) {
            (Some(copies), ..) => vec![copies],
            (None, Some(_), Scheme::Voting) => vec![3],
            (None, Some(_), _) => vec![2],
            (None, None, Scheme::Voting) => vec![1, 3, 5],
            (None, None, _) if scheme.has_witnesses() => vec![2, 3],
            (None, None, _) => vec![2, 3, 4],
        };
        groups.extend(counts.into_iter().map(|copies| {
            let witnesses = if scheme.has_witnesses() { options.witnesses.unwrap_or(copies - 1) } else { 0 };
            Group { scheme, copies: copies.into(), witnesses: witnesses.into() }
        }));
    }
    groups
}

fn comparison(rows: &[Row], curves: &Curves) -> String {
    let line = |row: &Row| {
        // Enough places to show two digits after the nines, as far as a float has them.
        let places = ((2.0 - row.shares.unavailability.log10().ceil()) as usize).clamp(9, 15);
        [
            curves.mark(row.group).into(),
            name(row.group.scheme),
            hosts(row.group),
            format!("{:.places$}", row.shares.availability.min(1.0 - 0.1f64.powi(places as i32))),
            span(row.downtime_seconds_per_year),
            in_echo(row.group).into(),
        ]
    };
    let heading = ["", "SCHEME", "COPIES", "AVAILABILITY", "DOWN A YEAR", "IN ECHO"].map(String::from);
    table(&[heading].into_iter().chain(rows.iter().map(line)).collect::<Vec<_>>())
}

fn in_echo(group: Group) -> &'static str {
    match (group.scheme, group.copies, group.witnesses) {
        (_, 1, 0) => "a lone server",
        (Scheme::Voting, 3, _) => "three copies",
        (Scheme::VotingWithWitnesses, 2, 1) => "--min-copies 1, witness full",
        (Scheme::VotingWithPromotedWitnesses, 2, 1) => "two copies and a witness",
        (Scheme::VotingWithPromotedWitnesses, 3, 2) => "three and two, at best",
        (Scheme::AvailableCopy, ..=4, _) => "--quorum available-copy",
        _ => "",
    }
}

fn name(scheme: Scheme) -> String {
    scheme.to_possible_value().expect("none is skipped").get_name().into()
}

fn hosts(group: Group) -> String {
    if group.witnesses == 0 { group.copies.to_string() } else { format!("{}+{}", group.copies, group.witnesses) }
}

/// In the largest unit that suits.
fn span(seconds: f64) -> String {
    let units = [(2.0 * YEAR, YEAR, "y"), (3.6e6, 86_400.0, "d"), (3600.0, 3600.0, "h"), (60.0, 60.0, "min")];
    let units = units.into_iter().chain([(1.0, 1.0, "s"), (1e-3, 1e-3, "ms"), (1e-6, 1e-6, "us")]);
    let (_, unit, name) = { units }.find(|(least, ..)| seconds >= *least).unwrap_or((0.0, 1.0, "s"));
    format!("{} {name}", rounded(seconds / unit))
}

/// To three digits.
fn rounded(number: f64) -> String {
    let text = format!("{number:.2e}");
    text.parse().ok().filter(|number| (1e-4..1e6).contains(number)).map_or(text, |number: f64| number.to_string())
}
