//! The `ECHO_*` variables.
//!
//! A setting that is silently lost can turn a member of a group into a lone server with an empty box. So a variable that
//! is nearly a real one is refused, and so is a file of variables that did not reach this process.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::path::Path;

use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Arg, Command, CommandFactory, FromArgMatches};

use super::Error;
use super::flags::Flags;

const PREFIX: &str = "ECHO_";
/// What the server tells its alert and fence commands, one of which may start a server.
const FACT_PREFIXES: [&str; 2] = ["ECHO_ALERT_", "ECHO_FENCE_"];

pub type Variables = BTreeMap<String, OsString>;

/// The flags, completed from the variables, and what to warn of. Exits if the command line is wrong or asks for help.
pub fn read(mut arguments: Vec<OsString>, variables: &Variables) -> Result<(Flags, Vec<String>), Error> {
    let command = Flags::command();
    let bare = command.clone().mut_args(|flag| flag.env(None));
    // The help comes from the command that lists the variables.
    let given = bare.clone().try_get_matches_from(&arguments).unwrap_or_else(|error| {
        let help = command.clone().try_get_matches_from(&arguments).err().filter(|_| !error.use_stderr());
        help.unwrap_or(error).exit()
    });
    let mut settings = Vec::new();
    for flag in command.get_arguments() {
        let Some(name) = flag.get_env().and_then(OsStr::to_str) else { continue };
        let is_given = given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
        let words = match variables.get(name).filter(|_| !is_given) {
            Some(value) => words(&bare, flag, value).map_err(|cause| Error::Flags(format!("{name}: {cause}")))?,
            None => Vec::new(),
        };
        settings.push((name, is_given || !words.is_empty()));
        arguments.splice(1..1, words);
    }
    let warnings = check_names(variables, &settings).map_err(Error::Flags)?;
    let flags = bare.try_get_matches_from(arguments).and_then(|matches| Flags::from_arg_matches(&matches));
    let flags = flags.map_err(|error| Error::Flags(cause(&error)))?;
    let is_empty = |name| variables.contains_key(name) && settings.contains(&(name, false));
    if is_empty("ECHO_DATA") {
        return Err(Error::Flags("ECHO_DATA is empty, so the boxes could be anywhere. Give a directory".into()));
    }
    if is_empty("ECHO_MEMBER") && flags.key_file.is_some() && flags.witnesses.is_empty() {
        return Err(Error::Flags(
            "ECHO_MEMBER is empty, though there is a group's key. List the members, or unset it to serve alone".into(),
        ));
    }
    let unread = flags.environment_file.as_deref().map(|path| check_file(path, variables)).transpose()?;
    Ok((flags, warnings.into_iter().chain(unread.flatten()).collect()))
}

/// The part of the command line that a variable stands for. An empty value, or an empty item of a list, is none.
fn words(command: &Command, flag: &Arg, value: &OsStr) -> Result<Vec<OsString>, String> {
    let long = format!("--{}", flag.get_long().unwrap_or_default());
    let is_path = |name: &clap::builder::Str| name == "DIR" || name == "FILE";
    let names = flag.get_value_names().unwrap_or_default();
    let text = value.to_string_lossy();
    let items: Vec<&OsStr> = match (tidy(&text), flag.get_value_delimiter()) {
        ("", _) => Vec::new(),
        (tidy, _) if !flag.get_action().takes_values() => {
            let is_set = BoolishValueParser::new().parse_ref(command, None, tidy.as_ref());
            let is_set = is_set.map_err(|_| format!("'{tidy}' is neither true nor false. Write one of those"))?;
            return Ok(Vec::from_iter(is_set.then(|| long.into())));
        }
        // Tidying a path that is in use would lead away from its data.
        _ if names.iter().any(is_path) && (value.to_str().is_none() || Path::new(value).exists()) => vec![value],
        _ if names.iter().any(|name| name == "COMMAND") => vec![value],
        (tidy, Some(separator)) => {
            let items = tidy.trim_end_matches([',', ';']).split(separator).map(str::trim);
            items.filter(|item| !item.is_empty()).map(OsStr::new).collect()
        }
        (tidy, None) => vec![tidy.as_ref()],
    };
    let word = |item: &OsStr| {
        let word = [long.as_ref(), item].join("=".as_ref());
        let parsed = command.clone().try_get_matches_from([OsStr::new("echo-server"), &word]);
        parsed.map(|_| word).map_err(|error| cause(&error))
    };
    items.into_iter().map(word).collect()
}

/// Docker's `--env-file` keeps the quotes and the spaces that a shell or systemd would take off.
fn tidy(value: &str) -> &str {
    let unquoted = |quote| value.trim().strip_prefix(quote)?.strip_suffix(quote);
    unquoted('"').or(unquoted('\'')).unwrap_or(value).trim()
}

/// What clap found wrong, without its advice about `--help`.
fn cause(error: &clap::Error) -> String {
    let text = error.to_string();
    let first_paragraph = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    first_paragraph.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// `settings` has each real variable, and whether it or its flag is set. Gives the warnings.
fn check_names(variables: &Variables, settings: &[(&str, bool)]) -> Result<Vec<String>, String> {
    let mut warnings = Vec::new();
    for (name, value) in variables {
        let spelt = name.trim_start_matches(|first: char| !first.is_ascii_alphabetic()).trim();
        let spelt = spelt.to_uppercase().replace(['-', '.', ' '], "_");
        if settings.iter().any(|(real, _)| real == name) || is_from_kubernetes(name, value) {
            continue;
        }
        let misspelt = settings.iter().filter(|(real, _)| is_misspelling(&spelt, real));
        let misspelt = misspelt.min_by_key(|(real, _)| strsim::damerau_levenshtein(&spelt, real));
        let reworded = settings.iter().find(|(real, is_set)| !is_set && is_rewording(&spelt, real));
        match misspelt.or(reworded) {
            Some((real, _)) => {
                let name = name.escape_default();
                return Err(format!("{name} is no variable of Echo's. Write {real}, or unset it"));
            }
            None if name.starts_with(PREFIX) && !FACT_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => {
                warnings.push(format!("{name} is no variable of Echo's, and is ignored. `--help` lists them"));
            }
            None => {}
        }
    }
    Ok(warnings)
}

/// Kubernetes describes every Service to every pod, and so do Docker's links.
fn is_from_kubernetes(name: &str, value: &OsStr) -> bool {
    let is_of_a_port = |(_, rest): (&str, &str)| rest.starts_with(|digit: char| digit.is_ascii_digit());
    name == "ECHO_PORT"
        || name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.rsplit_once("_PORT_").is_some_and(is_of_a_port)
        || name.ends_with("_PORT") && value.to_string_lossy().contains("://")
}

fn is_misspelling(name: &str, real: &str) -> bool {
    let slips_max = if name.starts_with(PREFIX) && real.len() > PREFIX.len() + 5 { 2 } else { 1 };
    let letters = |name: &str| name.replace('_', "");
    let (name, real) = (letters(name), letters(real));
    strsim::damerau_levenshtein(&name, &real) <= slips_max || name.strip_suffix("ES") == Some(&real)
}

/// As `ECHO_DATA_DIR`, `ECHO_KEY`, `ECHO_FLOATING_IP` or `ECHO_SERVER_NAME`.
fn is_rewording(name: &str, real: &str) -> bool {
    // `ECHO_ENVIRONMENT=production` means something else.
    let Some(name) = name.strip_prefix(PREFIX).filter(|_| real != "ECHO_ENVIRONMENT_FILE") else { return false };
    let name = ["SERVER_", "NFS_"].iter().find_map(|filler| name.strip_prefix(filler)).unwrap_or(name);
    let real = &real[PREFIX.len()..];
    let begins_with = |long: &str, short| long.strip_prefix(short).is_some_and(|rest| rest.starts_with('_'));
    let both_float = name.starts_with("FLOATING") && real.starts_with("FLOATING");
    name == real || begins_with(name, real) || begins_with(real, name) || both_float
}

/// systemd skips a line that it cannot read, and a whole file in UTF-16. Gives a warning if it cannot be checked.
fn check_file(path: &Path, variables: &Variables) -> Result<Option<String>, Error> {
    let refuse = |cause: String| Err(Error::Flags(format!("{}: {cause}", path.display())));
    let bytes = match std::fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Ok(Some(format!("cannot check that all of {} was read: {error}", path.display()))),
    };
    if bytes.contains(&0) {
        return refuse("it is in UTF-16, or is no text, so none of its settings were read. Save it as UTF-8".into());
    }
    for (index, line) in String::from_utf8_lossy(&bytes).lines().enumerate() {
        // A comment that ends in a lone CR ends there for systemd too.
        for line in line.split('\r').map(|line| line.trim_start_matches('\u{feff}').trim_start()) {
            let before_value = line.split('=').next().filter(|_| !line.starts_with(['#', ';'])).unwrap_or_default();
            let mut words = before_value.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
            let name = words.find(|word| word.to_uppercase().starts_with(PREFIX)).filter(|name| {
                let is_fact = FACT_PREFIXES.iter().any(|prefix| name.starts_with(prefix) && !name.ends_with("COMMAND"));
                !is_fact && !variables.contains_key(*name)
            });
            if let Some(name) = name {
                let number = index + 1;
                return refuse(format!(
                    "line {number} did not set {name}. Write it as {name}=VALUE, with nothing before it, and save the \
                     file as UTF-8 without a byte-order mark"
                ));
            }
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(variables: &[(&str, &str)]) -> Result<(Flags, Vec<String>), String> {
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.into())).collect();
        read(vec!["echo-server".into(), "--lease=1s".into()], &variables).map_err(|error| error.to_string())
    }

    #[test]
    fn a_near_miss_is_refused_with_the_real_name() {
        for (name, real) in [
            ("ECHO_MEMBERS", "ECHO_MEMBER"),
            ("ECHO_WITNESSES", "ECHO_WITNESS"),
            ("ECHO_WITNES", "ECHO_WITNESS"),
            ("ECHO_BOXES", "ECHO_BOX"),
            ("ECHO_KEYFILE", "ECHO_KEY_FILE"),
            ("ECHO_KEY", "ECHO_KEY_FILE"),
            ("ECHO_NMAE", "ECHO_NAME"),
            ("EHCO_NAME", "ECHO_NAME"),
            ("echo_member", "ECHO_MEMBER"),
            ("ECHO-LOG-SIZE", "ECHO_LOG_SIZE"),
            ("\u{feff}ECHO_NAME", "ECHO_NAME"),
            ("ECHO_DATA_DIR", "ECHO_DATA"),
            ("ECHO_SERVER_NAME", "ECHO_NAME"),
            ("ECHO_FLOATING_IP", "ECHO_FLOATING_ADDRESS"),
            ("ECHO_HTTP_PORT", "ECHO_HTTP"),
            ("ECHO_ALERT_COMAND", "ECHO_ALERT_COMMAND"),
        ] {
            let refusal = with(&[(name, "1")]).expect_err(name);
            assert!(refusal.contains(&format!("Write {real},")), "{refusal}");
        }
    }

    #[test]
    fn the_variables_of_others_pass() {
        let (_, warnings) = with(&[
            ("ECHO_PORT", "tcp://10.0.0.1:2049"),
            ("ECHO_SERVICE_HOST", "10.0.0.1"),
            ("ECHO_SERVICE_PORT_NFS", "2049"),
            ("ECHO_PORT_2049_TCP_ADDR", "10.0.0.1"),
            ("ECHO_0_PORT_7400_UDP", "udp://10.0.0.2:7400"),
            ("ECHO_WITNESS_PORT", "udp://10.0.0.3:7400"),
            ("ECHO_WITNESS_SERVICE_HOST", "10.0.0.3"),
            ("ECHO_FENCE_MEMBER", "a"),
            ("ECHO_ALERT_BOX", "echo"),
            ("ECHO_LEASE_MS", "the real one is set"),
            ("HOSTNAME", "a"),
        ])
        .unwrap();
        assert!(matches!(&warnings[..], [only] if only.starts_with("ECHO_LEASE_MS is no")), "{warnings:?}");
        assert!(with(&[("ECHO_ENVIRONMENT", "production")]).is_ok());
    }

    #[test]
    fn empty_values_and_stray_separators_are_nothing_and_a_flag_overrides() {
        let (flags, _) = with(&[
            ("ECHO_HTTP", ""),
            ("ECHO_JOIN", " "),
            ("ECHO_BOX", "one, ,two,"),
            ("ECHO_ALLOW", "\"10.0.0.0/24(rw,insecure); 10.0.1.0/24;\"\r"),
            ("ECHO_PORTMAP", "yes"),
            ("ECHO_ALERT_COMMAND", "'say' 'it'"),
            ("ECHO_LEASE", "not read"),
        ])
        .unwrap();
        assert_eq!((flags.http, flags.join, flags.portmap, flags.lease.as_secs()), (None, false, true, 1));
        assert_eq!((flags.boxes.len(), flags.allow.len(), &*flags.alert_command.unwrap()), (2, 2, "'say' 'it'"));
    }

    #[test]
    fn a_wrong_value_names_its_variable() {
        let cases: [(&[_], _); 5] = [
            (&[("ECHO_SIZE", "big")], "ECHO_SIZE: invalid value 'big' for '--size <SIZE>': write a size like"),
            (&[("ECHO_COMMIT", "tape")], "ECHO_COMMIT: invalid value 'tape' for '--commit <PLACE>' [possible"),
            (&[("ECHO_JOIN", "perhaps")], "ECHO_JOIN: 'perhaps' is neither"),
            (&[("ECHO_DATA", "")], "ECHO_DATA is empty"),
            (&[("ECHO_MEMBER", ""), ("ECHO_KEY_FILE", "key")], "ECHO_MEMBER is empty"),
        ];
        for (variables, start) in cases {
            let refusal = with(variables).unwrap_err();
            assert!(refusal.starts_with(start), "{refusal}");
        }
    }

    #[test]
    fn a_file_whose_settings_did_not_all_arrive_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let check = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            with(&[("ECHO_ENVIRONMENT_FILE", file.path().to_str().unwrap()), ("ECHO_NAME", "a")]).map(drop)
        };
        assert_eq!(check(b"\xef\xbb\xbf# ECHO_SIZE=1G\r\n;ECHO_JOIN=1\r\n ECHO_NAME = a\r\nTZ=ECHO_X\n"), Ok(()));
        let wide: Vec<u8> = "\u{feff}ECHO_NAME=a\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert!(check(&wide).unwrap_err().contains("UTF-16"));
        for line in ["export ECHO_JOIN=true", "\u{feff}ECHO_JOIN=true", "ECHO_JOIN: true", "#\rECHO_JOIN true"] {
            let refusal = check(format!("ECHO_NAME=a\n{line}").as_bytes()).unwrap_err();
            assert!(refusal.contains("line 2 did not set ECHO_JOIN"), "{refusal}");
        }
    }
}
