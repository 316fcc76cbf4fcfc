//! `--allow`: which addresses may call, and as whom. Options and their defaults are those of exports(5).
//!
//! The rule with the longest prefix decides, and the first of equals. An IPv4-mapped address is its IPv4 address, in
//! a rule and in a caller alike, so it makes no difference which kind of socket a client reached.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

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

/// The rules, most specific first.
#[derive(Clone, Debug)]
pub struct Allow(Vec<Rule>);

impl Default for Allow {
    fn default() -> Allow {
        let rule = |network| format!("{network}(rw,no_root_squash,insecure)").parse().expect("a valid rule");
        Allow::new(["127.0.0.0/8", "::1"].map(rule).into())
    }
}

impl Allow {
    /// With no rules, this is the default: loopback, `rw,no_root_squash,insecure`.
    pub fn new(mut rules: Vec<Rule>) -> Allow {
        if rules.is_empty() {
            return Allow::default();
        }
        rules.sort_by_key(|rule| Reverse(rule.network.map(|network| network.prefix_len())));
        Allow(rules)
    }

    /// Whether any rule covers the address.
    pub fn knows(&self, address: IpAddr) -> bool {
        self.rule(address).is_some()
    }

    pub(super) fn rules(&self) -> &[Rule] {
        &self.0
    }

    pub(super) fn grant(&self, caller: SocketAddr, auth: &Auth) -> Result<Grant, Denial> {
        let rule = self.rule(caller.ip()).ok_or(Denial::Stranger)?;
        if rule.secure && caller.port() >= UNPRIVILEGED_PORT_MIN {
            return Err(Denial::UnprivilegedPort);
        }
        Ok(Grant { user: rule.user(auth), writable: rule.writable })
    }

    fn rule(&self, address: IpAddr) -> Option<&Rule> {
        let address = address.to_canonical();
        self.0.iter().find(|rule| rule.network.is_none_or(|network| network.contains(&address)))
    }
}
