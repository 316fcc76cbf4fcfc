//! The log, and its latest notable lines for the status page. Those are kept whatever `--log-level` says.

use std::collections::VecDeque;
use std::fmt::{Debug, Write};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Subscriber, span};
use tracing_subscriber::fmt::writer::MakeWriterExt;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use super::stderr::{self, Stderr};

const EVENTS_MAX: usize = 200;
const TEXT_BYTES_MAX: usize = 1024;

static LOG_LEVEL: OnceLock<LevelFilter> = OnceLock::new();
/// Newest first.
static EVENTS: Mutex<VecDeque<Event>> = Mutex::new(VecDeque::new());

#[derive(Clone, serde::Serialize)]
pub struct Event {
    time: String,
    level: String,
    #[serde(rename = "box")]
    box_name: Option<String>,
    text: String,
}

/// Once in a process.
pub fn start_log(level: LevelFilter) -> std::io::Result<()> {
    stderr::start_writer()?;
    LOG_LEVEL.get_or_init(|| level);
    let writer = (|| Stderr).with_filter(move |line| *line.level() <= level);
    let log = tracing_subscriber::fmt().with_writer(writer).log_internal_errors(false);
    log.with_max_level(level.max(LevelFilter::INFO)).with_target(false).finish().with(Recorder).init();
    Ok(())
}

/// How many lines standard error has not taken, since the start.
pub fn lines_dropped() -> u64 {
    stderr::lines_dropped()
}

/// What goes to standard error.
pub fn log_level() -> LevelFilter {
    LOG_LEVEL.get().copied().unwrap_or(LevelFilter::OFF)
}

pub fn recent() -> Vec<Event> {
    events().iter().cloned().collect()
}

fn events() -> MutexGuard<'static, VecDeque<Event>> {
    EVENTS.lock().expect("nothing panics under this lock")
}

/// The message of an event, or the name in a box's span.
#[derive(Default)]
struct Text(String);

impl Visit for Text {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let _infallible = match field.name() {
            "message" | "name" => write!(self.0, "{value:?}"),
            name => write!(self.0, " ({name}: {value:?})"),
        };
    }
}

struct Recorder;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_new_span(&self, attributes: &span::Attributes<'_>, id: &span::Id, context: Context<'_, S>) {
        if let Some(span) = context.span(id).filter(|span| span.name() == "box") {
            let mut name = Text::default();
            attributes.record(&mut name);
            span.extensions_mut().insert(name);
        }
    }

    fn on_event(&self, event: &tracing::Event<'_>, context: Context<'_, S>) {
        let level = event.metadata().level();
        if *level > Level::INFO {
            return;
        }
        let mut text = Text::default();
        event.record(&mut text);
        let mut spans = context.event_scope(event).into_iter().flatten();
        let event = Event {
            time: humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string(),
            level: level.as_str().to_lowercase(),
            box_name: spans.find_map(|span| span.extensions().get::<Text>().map(|Text(name)| name.clone())),
            text: text.0[..text.0.floor_char_boundary(TEXT_BYTES_MAX)].into(),
        };
        let mut events = events();
        events.truncate(EVENTS_MAX - 1);
        events.push_front(event);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ring_keeps_the_newest_notable_lines_with_their_box_and_cuts_long_ones() {
        tracing::subscriber::with_default(tracing_subscriber::registry().with(Recorder), || {
            (0..1000).for_each(|number| tracing::info!("{number}"));
            tracing::info_span!("box", name = %"home").in_scope(|| tracing::warn!("x{}", "é".repeat(TEXT_BYTES_MAX)));
            tracing::debug!("chatter");
        });
        let events = recent();
        assert_eq!((events.len(), &*events[1].text, &events[1].box_name), (EVENTS_MAX, "999", &None));
        let Event { level, box_name, text, .. } = &events[0];
        assert_eq!((&**level, box_name.as_deref(), text.len()), ("warn", Some("home"), TEXT_BYTES_MAX - 1));
    }
}
