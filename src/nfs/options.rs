//! The flags that say how NFS clients are treated.

use std::time::Duration;

use super::v4::LEASE_SECONDS;

const CLIENT_TIMEOUT: &str = "90s";
const CLIENT_RETENTION: &str = "1d";

#[derive(clap::Args, Clone, Copy, Debug)]
#[group(skip)]
pub struct Options {
    /// The most that NFSv4 clients are granted
    #[arg(long, env = "ECHO_DELEGATIONS", value_enum, default_value_t, help_heading = "Clients")]
    pub delegations: Delegations,
    /// How long a silent NFSv4 client keeps opens and locks that another client wants
    #[arg(long, env = "ECHO_CLIENT_TIMEOUT", value_name = "TIME", value_parser = silence)]
    #[arg(default_value = CLIENT_TIMEOUT, help_heading = "Clients")]
    pub client_timeout: Duration,
    /// How long it keeps what nobody wants, if that is longer
    #[arg(long, env = "ECHO_CLIENT_RETENTION", value_name = "TIME", value_parser = time)]
    #[arg(default_value = CLIENT_RETENTION, help_heading = "Clients")]
    pub client_retention: Duration,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delegations {
    Off,
    Read,
    #[default]
    Write,
}

impl Default for Options {
    fn default() -> Options {
        let [client_timeout, client_retention] =
            [CLIENT_TIMEOUT, CLIENT_RETENTION].map(|text| time(text).expect("a valid default"));
        Options { delegations: Delegations::default(), client_timeout, client_retention }
    }
}

fn time(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim()).map_err(|_| "write a time with its unit, like 90s, 10m or 1d".into())
}

fn silence(text: &str) -> Result<Duration, String> {
    Some(time(text)?).filter(|time| time.as_secs() >= LEASE_SECONDS).ok_or_else(|| {
        format!("a working client may be silent for its lease of {LEASE_SECONDS}s, so give at least that")
    })
}
