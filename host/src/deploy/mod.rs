//! Swaps a new table in, whoever asks: the watcher, SIGHUP or the admin API.

mod change;
mod durable;
mod edit;
mod history;
mod poll;
mod refusal;
mod state;
mod trial;
pub mod view;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

pub use change::{Change, Order};
pub use poll::poll;
pub use refusal::Refusal;
pub use state::State;

use crate::loader::{Loaded, Loader};
use crate::metrics;
use crate::report::Report;
use crate::routes::Pattern;
use crate::server::Host;
use crate::table::Table;
use crate::watch::{Inputs, Trigger, Watched};

pub struct Deployer {
    host: Arc<Host>,
    /// Held through a whole change, so that changes happen one after another.
    work: Mutex<Work>,
    /// Apart from `work`, so that `status` answers during a long compilation.
    facts: Mutex<Facts>,
}

struct Work {
    loader: Loader,
    /// What the last load looked at, whether it went live or not.
    inputs: Inputs,
    /// What was last logged, so that nothing is said twice.
    report: Report,
}

struct Facts {
    live_since: HashMap<Pattern, SystemTime>,
    failure: Option<view::LoadError>,
}

impl Deployer {
    /// Takes over from the first load, which has succeeded.
    pub fn new(
        loader: Loader,
        Loaded { table, report, inputs, .. }: Loaded,
        access_log: bool,
    ) -> Self {
        let now = SystemTime::now();
        let live_since = table.mounts().map(|mount| (mount.route.clone(), now)).collect();
        Self {
            host: Arc::new(Host::new(loader.sandbox.clone(), table, access_log)),
            work: Mutex::new(Work { loader, inputs, report }),
            facts: Mutex::new(Facts { live_since, failure: None }),
        }
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.host
    }

    /// Makes `table` live, and logs each route that is now another module. Returns whether any is.
    fn swap(&self, table: Table) -> bool {
        let (mut facts, new) = (lock(&self.facts), Arc::new(table));
        let old = self.host.table.swap(new.clone());
        self.host.swapped.notify_one();
        facts.failure = None;
        let mut changed = false;
        for mount in new.mounts() {
            let (route, digest) = (&mount.route, mount.module.digest);
            if old.get(route).is_none_or(|old| old.module.digest != digest) {
                facts.live_since.insert(route.clone(), SystemTime::now());
                changed = true;
                tracing::info!(%route, "now serving {}", digest.short());
            }
        }
        for route in old.mounts().map(|old| &old.route).filter(|route| new.get(route).is_none()) {
            facts.live_since.remove(route);
            changed = true;
            tracing::info!(%route, "no longer served");
        }
        changed
    }
}

impl Watched for Deployer {
    fn changed_files(&self) -> Option<Inputs> {
        lock(&self.work).inputs.again_if_changed()
    }

    fn reload(&self, trigger: Trigger) {
        let mut work = lock(&self.work);
        if trigger != Trigger::Files {
            work.loader.refresh_tags();
        }
        let Loaded { table, report, inputs, .. } = work.loader.load(None);
        let earlier = std::mem::replace(&mut work.inputs, inputs);
        // It may have seen half of a change. The watcher comes back when the files are at rest.
        if trigger == Trigger::Files && work.inputs.have_changed() {
            return;
        }
        let is_news = trigger == Trigger::Signal || report != work.report;
        if report.has_errors() {
            if is_news {
                metrics::FAILED_DEPLOYS.count();
                tracing::error!(
                    "the change did not load, so the last good version still serves:\n{report}"
                );
                let failure = view::LoadError {
                    at: view::time(SystemTime::now()),
                    message: report.to_string(),
                };
                lock(&self.facts).failure = Some(failure);
            }
            work.report = report;
            return;
        }
        work.warn_once(report);
        let (modules_changed, files_changed) =
            (self.swap(table), !work.inputs.had_same_content(&earlier));
        self.renew_canaries(&mut work, &self.host.table.load_full());
        if modules_changed || files_changed {
            metrics::DEPLOYS.count();
        }
        if !modules_changed && (is_news || files_changed) {
            tracing::info!("reloaded {}", work.loader.options.config.display());
        }
    }
}

impl Work {
    fn warn_once(&mut self, report: Report) {
        if report != self.report && !report.is_empty() {
            tracing::warn!("{report}");
        }
        self.report = report;
    }
}

/// A panic in one change must not stop all later ones; each starts afresh from the files.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
