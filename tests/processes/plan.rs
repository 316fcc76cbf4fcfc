//! `echo-ctl plan`, and the commands that describe the programs.

use std::fs;

use serde_json::Value;

use crate::support::*;

fn plan(flags: &str) -> std::process::Command {
    let mut command = ctl();
    command.arg("plan").args(flags.split(' '));
    command
}

fn json(flags: &str) -> Value {
    serde_json::from_str(&succeeds(plan(flags).arg("--json"))).unwrap()
}

#[test]
fn one_scheme_has_its_availability_at_the_top_of_the_json() {
    for (scheme, figure) in [
        ("voting --copies 3", "0.993413238"),
        ("voting", "0.993413238"),
        ("promoted", "0.993413238"),
        ("available-copy --copies 4", "0.999979694"),
        ("naive --copies 3", "0.999403353"),
    ] {
        let report = json(&format!("--mttf 100h --mttr 5h --scheme {scheme}"));
        assert_eq!(format!("{:.9}", report["availability"].as_f64().unwrap()), figure, "{scheme}");
    }
    let all = json("--mttf 100h --mttr 5h --copies 3");
    assert!(all["availability"].is_null() && all["ratio"] == 0.05);
    let witnesses: Vec<_> = all["schemes"].as_array().unwrap().iter().map(|row| &row["witnesses"]).collect();
    assert_eq!(witnesses, [0, 2, 2, 0, 0]);
}

#[test]
fn the_table_and_the_curves_show_every_scheme() {
    let text = succeeds(&mut plan("--mttf 100h --mttr 5h"));
    let row = text.lines().find(|line| line.contains("0.995572832")).expect(&text);
    assert!(row.contains("available-copy") && row.contains("38.8 h"), "{row}");
    assert!(text.lines().any(|line| line.contains(" |") && line.contains(&row[..1])), "{text}");
    assert!(succeeds(&mut plan("--mttf 1y --mttr 10min --scheme voting")).contains("34.2 ms"));

    let directory = scratch();
    let path = directory.path().join("plan.svg");
    succeeds(plan("--mttf 100h --mttr 5h --svg").arg(&path));
    let svg = fs::read_to_string(path).unwrap();
    assert!(svg.starts_with("<svg") && svg.contains("= naive-available-copy 2") && svg.contains("99.9% (8.77 h)"));
}

#[test]
fn a_senseless_plan_is_refused_with_the_reason() {
    for (flags, reason) in [
        ("--mttf 100 --mttr 5h", "with its unit"),
        ("--mttf 100h --mttr 0s", "above zero"),
        ("--mttf 100h --mttr -5h", "above zero"),
        ("--mttf 100y --mttr 1ns", "Check the units"),
        ("--mttf 100h --mttr 5h --copies 0", "1..=9"),
        ("--mttf 100h --mttr 5h --scheme paxos", "naive-available-copy"),
        ("--mttf 100h --mttr 5h --scheme voting --witnesses 1", "voting has no witnesses"),
    ] {
        let output = plan(flags).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(reason), "{flags}: {said}");
    }
    fails(&mut plan("--mttf 100h --mttr 5h --svg /dev/null/plan.svg"), "cannot write");
}

#[test]
fn completions_and_man_pages_follow_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(succeeds(ctl().args(["completions", shell])).contains("mttf"));
        assert!(succeeds(ctl().args(["completions", shell, "--server"])).contains("floating-address"));
    }
    let share = scratch();
    succeeds(ctl().arg("manual").arg(share.path()));
    let page = |name| fs::read_to_string(share.path().join("man").join(name));
    assert!(page("man8/echo-server.8").unwrap().contains("ECHO_LOG_SIZE"));
    assert!(page("man1/echo-ctl-plan.1").unwrap().contains("mttr"));
    assert!(page("man1/echo-ctl-manual.1").is_err());
}
