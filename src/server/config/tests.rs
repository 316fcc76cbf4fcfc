use clap::Parser;

use super::*;

const A: &str = "--member a=127.0.0.1:1";
const B: &str = "--member b=127.0.0.1:2";
const C: &str = "--member c=127.0.0.1:3";
const W: &str = "--witness w=127.0.0.1:4";
const X: &str = "--witness x=127.0.0.1:5";

fn configure(flags: &[&str]) -> Result<Config, Error> {
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, "5a".repeat(32)).unwrap();
    let words = ["echo-server", "--key-file", key.path().to_str().unwrap()];
    Config::new(Flags::try_parse_from(words.into_iter().chain(flags.iter().flat_map(|flag| flag.split(' ')))).unwrap())
}

#[test]
fn no_flags_serve_one_box_on_loopback() {
    let config = configure(&[]).unwrap();
    assert_eq!((&*config.box_name(0), config.boxes[0].config.path.to_str()), ("echo", Some("./echo-data/echo.box")));
    assert_eq!(config.listen[0].address.to_string(), "127.0.0.1:2049");
    assert_eq!((config.cores, config.group_address, config.boxes[0].config.replica.min_copies), (1, None, 1));
}

#[test]
fn the_four_shapes_of_group_are_taken() {
    let shapes: [&[&str]; 4] = [&[A], &[W, A, B, "--name w"], &[A, B, C, "--name b"], &[A, B, C, W, X, "--name a"]];
    let configs = shapes.map(|flags| configure(flags).unwrap());
    assert_eq!(configs.each_ref().map(|config| config.boxes[0].config.replica.members.len()), [1, 3, 3, 5]);
    assert_eq!(configs.each_ref().map(|config| &*config.name), ["a", "w", "b", "a"]);
    assert_eq!((configs[1].format.kind, &*configs[1].boxes[0].config.replica.members[0].name), (Kind::Witness, "a"));
}

#[test]
fn senseless_flags_are_refused_with_the_reason() {
    let cases: [(&[&str], &str); 23] = [
        (&[A, B, "--name a"], "Add a --witness"),
        (&[A, W, "--name a"], "at least two --member"),
        (&[A, B, C, W, "--name a"], "even number"),
        (&[A, B, W], "needs --name"),
        (&[A, B, W, "--name z"], "one of: a, b, w"),
        (&[A, B, "--witness a=127.0.0.1:9 --name a"], "two members are named a"),
        (&[A, B, "--witness w=127.0.0.1:1 --name a"], "two members have the address"),
        (&[A, B, "--witness w=0.0.0.0:9 --name a"], "could reach w"),
        (&[A, B, "--witness w=[::1]:9 --name a"], "mix IPv4 and IPv6"),
        (&["--min-copies 2"], "Lower it"),
        (&["--lease 1ms"], "between 50ms and 10s"),
        (&["--probe-timeout 3ms"], "at least 100ms"),
        (&["--scrub-rate 32"], "at least 1M"),
        (&["--scrub-interval 7ms"], "or 0 for never"),
        (&["--box a --box a=elsewhere"], "--box a is given twice"),
        (&["--box a=file,b=file"], "file is given twice"),
        (&["--listen other=127.0.0.1:9"], "no --box does"),
        (&["--box a,b --listen a=127.0.0.1:9"], "no --listen serves the box b"),
        (&["--box a,b --floating-address 10.0.0.9/24"], "say whose address"),
        (&["--floating-address b=10.0.0.9/24"], "no --box does"),
        (&["--box a,b --floating-address a=10.0.0.9/24,b=10.0.0.9/16"], "10.0.0.9 is given twice"),
        (&[A, B, W, "--name a --floating-address 127.0.0.1/8"], "a member's own"),
        (&["--box a,b --cache 20M"], "at least 32M"),
    ];
    for (flags, reason) in cases {
        let message = configure(flags).err().expect(reason).to_string();
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn a_floating_address_is_listened_on_unless_a_wildcard_covers_it_or_this_is_a_witness() {
    let listen = |flags: &[&str]| {
        let config = configure(&[flags, &["--box a,b --floating-address b=10.0.0.9/24,b=fd00::9/64"]].concat());
        config.unwrap().listen.iter().map(|one| format!("{} {:?}", one.address, one.boxes)).collect::<Vec<_>>()
    };
    assert_eq!(listen(&[]), ["127.0.0.1:2049 [0, 1]", "10.0.0.9:2049 [1]", "[fd00::9]:2049 [1]"]);
    assert_eq!(listen(&["--listen 0.0.0.0:9"]), ["0.0.0.0:9 [0, 1]", "[fd00::9]:9 [1]"]);
    assert_eq!(listen(&[A, B, W, "--name w"]), ["127.0.0.1:2049 [0, 1]"]);
}

#[test]
fn many_cores_take_their_extra_client_memory_from_the_cache() {
    let config = configure(&["--box a,b,c,d --cores 8 --cache 1G"]).unwrap();
    let cache: u64 = config.boxes.all().map(|(_, slot)| slot.config.replica.cache_size).sum();
    assert_eq!(config.cores, 4);
    assert_eq!(cache + 4 * config.client_memory as u64, (1 << 30) + CLIENT_MEMORY as u64);
}

#[test]
fn a_name_that_stands_for_loopback_on_its_own_host_is_traced_to_its_line() {
    let words = "echo-server --name a --member a=127.0.1.1:1 --member b=10.0.0.2:1 --witness w=10.0.0.3:1";
    let mut flags = Flags::try_parse_from(words.split(' ')).unwrap();
    flags.members[0].host = Some("myhost:1".into());
    let refusal = group::members(&flags).unwrap_err().to_string();
    assert!(refusal.contains("Take the line `127.0.1.1 myhost` out of /etc/hosts"), "{refusal}");
}
