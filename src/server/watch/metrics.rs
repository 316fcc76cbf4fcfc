//! `/metrics`, in Prometheus's text format, made afresh from a survey. Names and labels may be added, and never change.
//!
//! A figure that this member does not have, such as a witness's pool, has no sample.

use std::fmt;
use std::time::UNIX_EPOCH;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::alert::{Alerts, Outcomes};
use super::{Sight, State};
use crate::disk::{Kind, Occupancy};
use crate::replica::{MemberStatus, Role, Status};
use crate::server::agent::meter::{FAILURES, KINDS, PROCEDURES};
use crate::server::status::Monitor;
use crate::server::summary::text;

pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

/// A name without `echo_` and without a counter's `_total`, its help, and where its value comes from.
type Table<Read> = &'static [(&'static str, &'static str, Read)];

#[rustfmt::skip]
const WATCH_GAUGES: Table<fn(&Sight) -> Option<f64>> = &[
    ("box_size_bytes", "Room for files in the box, as df shows it", |sight| Some(sight.space?.size_bytes as f64)),
    ("box_free_bytes", "What is left of that room", |sight| Some(sight.space?.free_bytes as f64)),
    ("box_files", "Files and directories in the box", |sight| Some(sight.space?.files as f64)),
    ("probe_success", "Whether the box is in service and answers the probe", |sight| Some(sight.probe.ok.into())),
    ("probe_duration_seconds", "How long the last answered probe took", |sight| sight.probe.seconds),
];

#[rustfmt::skip]
const WATCH_COUNTERS: Table<fn(&Sight) -> u64> = &[
    ("probe_failures", "Times that the box stopped answering the probe while in service", |sight| sight.probe.failures),
    ("call_received_bytes", "Bytes of clients' calls", |sight| sight.totals.bytes_received),
    ("call_sent_bytes", "Bytes of replies to clients", |sight| sight.totals.bytes_sent),
];

#[rustfmt::skip]
const REPLICA_GAUGES: Table<fn(&Status) -> Option<f64>> = &[
    ("box_in_service", "Whether this member has a primary to take its calls", |status| Some(status.in_service.into())),
    ("box_writable", "Whether changes are being taken", |status| Some(status.writable.into())),
    ("box_healthy", "Whether the box is in service with every copy current", |status| Some(status.healthy.into())),
    ("box_failures_tolerated", "How many more hosts can fail with service going on", |status| Some(status.failures_tolerated as f64)),
    ("box_format_level", "The level of the format that this member has stable", |status| Some(status.format.level.into())),
    ("box_epoch", "The number of the latest epoch", |status| Some(status.epoch as f64)),
    ("box_copies", "Hosts that hold each commit", |status| Some(status.copies as f64)),
    ("box_min_copies", "The fewest hosts that may hold a commit", |status| Some(status.min_copies as f64)),
    ("box_problems", "Problems that /status lists", |status| Some(status.problems.len() as f64)),
    ("box_damaged_pages", "Pages of this copy that await repair", |status| Some(status.damaged_pages as f64)),
    ("scrub_running", "Whether a scrub is under way", |status| Some(status.scrub.running.into())),
    ("witness_used_bytes", "What this witness stores", |status| status.witness_limit_bytes.and(Some(status.witness_bytes as f64))),
    ("witness_limit_bytes", "What it may store before it is full", |status| Some(status.witness_limit_bytes? as f64)),
];

#[rustfmt::skip]
const COPY_GAUGES: Table<fn(&Occupancy) -> u64> = &[
    ("log_size_bytes", "The size of the log", |copy| copy.log_size_bytes),
    ("log_used_bytes", "Log written since the checkpoint", |copy| copy.log_used_bytes),
    ("log_unapplied_batches", "Committed batches that this copy has yet to apply", |copy| copy.unapplied_batches),
    ("pool_size_bytes", "Room for cached pages", |copy| copy.pool_size_bytes),
    ("pool_used_bytes", "Cached pages", |copy| copy.pool_used_bytes),
    ("pool_dirty_bytes", "Cached pages changed since the checkpoint", |copy| copy.pool_dirty_bytes),
];

#[rustfmt::skip]
const REPLICA_COUNTERS: Table<fn(&Status) -> u64> = &[
    ("calls_forwarded", "Calls and probes passed to the primary", |status| status.counters.calls_forwarded),
    ("transactions", "Transactions that changed something", |status| status.counters.store.transactions),
    ("log_batches", "Batches of changes", |status| status.counters.store.batches),
    ("log_flushes", "Flushes of the log", |status| status.counters.store.flushes),
    ("log_written_bytes", "Bytes written to the log", |status| status.counters.store.bytes_logged),
    ("log_bypassed_bytes", "Bytes of large writes that went straight home", |status| status.counters.store.bytes_streamed),
    ("log_checkpoints", "Moves of the checkpoint", |status| status.counters.store.checkpoints),
    ("log_repaired_batches", "Damaged batches fetched from another copy", |status| status.counters.batches_repaired),
    ("pool_read_pages", "Pages read from disk into the pool", |status| status.counters.store.pages_read),
    ("pool_cleaned_pages", "Dirty pages written home", |status| status.counters.store.pages_cleaned),
    ("pages_damaged", "Pages found damaged", |status| status.counters.store.pages_damaged),
    ("pages_repaired", "Damaged pages repaired", |status| status.counters.store.pages_repaired),
    ("scrubs_completed", "Scrubs that reached the end", |status| status.scrub.completed),
    ("resync_sent_pages", "Pages sent to copies that were catching up", |status| status.counters.pages_sent),
    ("resync_received_pages", "Pages taken while catching up", |status| status.counters.pages_received),
    ("resync_pulled_batches", "Batches taken from a member other than the primary", |status| status.counters.batches_pulled),
    ("peer_sent_bytes", "Bytes sent to other members", |status| status.counters.transport.bytes_sent),
    ("peer_received_bytes", "Bytes received from other members", |status| status.counters.transport.bytes_received),
    ("peer_resent_segments", "Segments sent again after a loss", |status| status.counters.transport.segments_resent),
    ("peer_forged_datagrams", "Datagrams that failed authentication", |status| status.counters.transport.datagrams_forged),
];

#[rustfmt::skip]
const MEMBER_GAUGES: Table<fn(&MemberStatus) -> Option<f64>> = &[
    ("member_reachable", "Whether the member is in touch with this one", |member| Some(member.reachable.into())),
    ("member_current", "Whether it holds each commit, as a witness does while it stands in", |member| Some(member.current.into())),
    ("member_slow", "Whether its disk is much slower than another copy's", |member| Some(member.slow.into())),
    ("member_mtu_bytes", "The largest packet that gets to it from this member", |member| Some(member.mtu? as f64)),
    ("member_lag_batches", "Batches that the primary has flushed and it has not", |member| Some(member.lag_batches? as f64)),
    ("member_resync_ratio", "How far a copy has caught up, which is 1 once it is current", resync_ratio),
];

fn resync_ratio(member: &MemberStatus) -> Option<f64> {
    if member.kind == Kind::Copy && member.current { Some(1.0) } else { member.resync?.progress }
}

/// As `/status` spells it.
pub(super) fn role_name(role: Role) -> String {
    text(&serde_json::json!(role))
}

impl Monitor {
    /// The error is a sentence for whoever asked.
    pub(in crate::server) async fn metrics(&self) -> Result<String, String> {
        let sights = self.survey().await?;
        let scrape = Scrape {
            name: self.member_name(&sights),
            sights,
            started: self.watch.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            connections: self.seats.taken(),
            alerts: self.watch.alerts.as_ref().map(Alerts::outcomes).unwrap_or_default(),
        };
        let (mut registry, mut page) = (Registry::with_prefix("echo"), String::new());
        registry.register_collector(Box::new(scrape));
        prometheus_text::encode(&mut page, &registry).expect("a string takes any text");
        Ok(page)
    }
}

#[derive(Debug)]
struct Scrape {
    sights: Vec<Sight>,
    name: String,
    started: f64,
    connections: usize,
    alerts: Outcomes,
}

type Sample<'a> = (Vec<(&'static str, &'a str)>, f64);

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn family<'a>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = Sample<'a>>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        for (labels, value) in samples {
            let mut sample = family.encode_family(&labels)?;
            match kind {
                Counter => sample.encode_counter::<NoLabelSet, _, f64>(&(value as u64), None)?,
                _ if value.fract() == 0.0 => sample.encode_gauge(&(value as u64))?,
                _ => sample.encode_gauge(&value)?,
            }
        }
        Ok(())
    }
}

impl Scrape {
    fn per_box(&self, read: impl Fn(&Sight) -> Option<f64>) -> impl Iterator<Item = Sample<'_>> {
        self.sights.iter().filter_map(move |sight| Some((vec![("box", &*sight.name)], read(sight)?)))
    }

    /// `read` gets the index of the label's value.
    fn per_label<'a>(
        &'a self,
        label: &'static str,
        values: &'a [impl AsRef<str>],
        read: impl Fn(&Sight, usize) -> Option<u64>,
    ) -> impl Iterator<Item = Sample<'a>> {
        let pairs = self.sights.iter().flat_map(|sight| (0..values.len()).map(move |index| (sight, index)));
        pairs.filter_map(move |(sight, index)| {
            Some((vec![("box", &*sight.name), (label, values[index].as_ref())], read(sight, index)? as f64))
        })
    }

    fn per_member(&self, read: fn(&MemberStatus) -> Option<f64>) -> impl Iterator<Item = Sample<'_>> {
        self.sights.iter().filter_map(|sight| sight.replica.as_ref()).flat_map(move |status| {
            status.members.iter().filter_map(move |member| {
                let kind = if member.kind == Kind::Copy { "copy" } else { "witness" };
                Some((vec![("box", &*status.name), ("member", &member.name), ("kind", kind)], read(member)?))
            })
        })
    }

    fn server(&self, page: &mut Page) -> fmt::Result {
        let identity = vec![("name", &*self.name), ("version", env!("CARGO_PKG_VERSION"))];
        page.family(Gauge, "server_info", "This member and its release", [(identity, 1.0)])?;
        page.family(Gauge, "start_time_seconds", "When the server started, since 1970", [(vec![], self.started)])?;
        page.family(Gauge, "connections", "Open connections of clients", [(vec![], self.connections as f64)])?;
        let Outcomes { succeeded, failed, dropped } = self.alerts;
        let outcomes = [("succeeded", succeeded), ("failed", failed), ("dropped", dropped)];
        let outcomes = outcomes.map(|(outcome, count)| (vec![("outcome", outcome)], count as f64));
        page.family(Counter, "alert_commands", "Alerts for --alert-command, by what became of them", outcomes)
    }

    fn boxes(&self, page: &mut Page) -> fmt::Result {
        const ROLES: [Role; 4] = [Role::Primary, Role::Backup, Role::Witness, Role::Recovering];
        let (states, roles) = (State::ALL.map(State::name), ROLES.map(role_name));
        let states = self.per_label("state", &states, |sight, index| Some((sight.state == State::ALL[index]).into()));
        page.family(Gauge, "box_state", "1 for the state that the box is in, as this member sees it", states)?;
        let has_role = |sight: &Sight, index: usize| Some((sight.replica.as_ref()?.role == ROLES[index]).into());
        page.family(Gauge, "box_role", "1 for this member's role", self.per_label("role", &roles, has_role))?;
        for (name, help, read) in WATCH_GAUGES {
            page.family(Gauge, name, help, self.per_box(read))?;
        }
        for (name, help, read) in WATCH_COUNTERS {
            page.family(Counter, name, help, self.per_box(|sight| Some(read(sight) as f64)))?;
        }
        for (name, help, read) in REPLICA_GAUGES {
            page.family(Gauge, name, help, self.per_box(|sight| read(sight.replica.as_ref()?)))?;
        }
        for (name, help, read) in COPY_GAUGES {
            page.family(Gauge, name, help, self.per_box(|sight| Some(read(&sight.replica.as_ref()?.usage?) as f64)))?;
        }
        for (name, help, read) in REPLICA_COUNTERS {
            page.family(Counter, name, help, self.per_box(|sight| Some(read(sight.replica.as_ref()?) as f64)))?;
        }
        MEMBER_GAUGES.iter().try_for_each(|(name, help, read)| page.family(Gauge, name, help, self.per_member(*read)))
    }

    fn calls(&self, page: &mut Page) -> fmt::Result {
        let calls = self.per_label("procedure", &PROCEDURES, |sight, index| Some(sight.totals.calls[index]));
        page.family(Counter, "calls", "Calls that clients sent to this member", calls)?;
        let failures = self.per_label("cause", &FAILURES, |sight, index| Some(sight.totals.failures[index]));
        page.family(Counter, "call_failures", "Calls that ended in an I/O error, a full box or a reset", failures)?;
        let help = "Time from reading a call to having its reply";
        let mut family = page.0.encode_descriptor("call_duration_seconds", help, None, MetricType::Histogram)?;
        for sight in &self.sights {
            for (kind, histogram) in KINDS.into_iter().zip(&sight.totals.durations) {
                let (labels, buckets) = ([("box", &*sight.name), ("kind", kind)], Vec::from_iter(histogram.buckets()));
                let mut sample = family.encode_family(&labels)?;
                sample.encode_histogram::<NoLabelSet>(histogram.seconds(), histogram.count(), &buckets, None)?;
            }
        }
        Ok(())
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let page = &mut Page(encoder);
        self.server(page)?;
        self.boxes(page)?;
        self.calls(page)
    }
}
