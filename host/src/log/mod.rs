//! The host's log, on stderr.

mod line;
mod queue;
mod throttle;

use std::sync::{Arc, OnceLock};

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use line::Line;
pub use line::escape_into;
use queue::Queue;
pub use throttle::Throttle;

static QUEUE: OnceLock<Arc<Queue>> = OnceLock::new();

pub fn start() -> anyhow::Result<()> {
    let queue = Queue::start(|dropped| {
        let mut line = Line::default();
        line.message = format!("{dropped} lines were dropped, as the log was not read in time");
        line.text(Level::WARN)
    })?;
    let writer = Writer(QUEUE.get_or_init(|| queue).clone());
    let subscriber = tracing_subscriber::registry().with(filter()?).with(writer);
    Ok(tracing::subscriber::set_global_default(subscriber)?)
}

/// Waits until all that was logged is written.
pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.flush();
    }
}

/// Applies `RUST_LOG`. Libraries stay quiet unless it names them, since a guest can make
/// Wasmtime warn at will.
fn filter() -> anyhow::Result<Targets> {
    let setting = std::env::var("RUST_LOG").unwrap_or_default();
    let wanted: Targets = match setting.trim() {
        "" => Targets::new(),
        text => text.parse().map_err(|error| anyhow::anyhow!("RUST_LOG={text:?}: {error}"))?,
    };
    let base = Targets::new()
        .with_default(LevelFilter::ERROR)
        .with_target("dayfly", wanted.default_level().unwrap_or(LevelFilter::INFO));
    let renamed = |target| if target == "wagi" { "dayfly" } else { target };
    Ok(base.with_targets(wanted.iter().map(|(target, level)| (renamed(target), level))))
}

struct Writer(Arc<Queue>);

impl<S: Subscriber> Layer<S> for Writer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = Line::default();
        event.record(&mut line);
        self.0.push(&line.text(*event.metadata().level()));
    }
}
