//! Makes the requests of each module's `schedule`.
//!
//! One task keeps the moment up to which all is done. Times depend on the clock alone, and not on when
//! a table was loaded, so no reload can drop a run or make one again.

use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::config::Schedule;
use crate::gateway::Function;
use crate::log::RequestId;
use crate::metrics::Runs;
use crate::server::{self, Host};
use crate::services::kv::{self, Store};
use crate::table::Table;

/// The clock may be set meanwhile.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
/// How long a run stays taken in Redis. The hosts' clocks must agree to well within this.
const CLAIM: Duration = Duration::from_secs(15 * 60);

#[derive(Clone)]
struct Job {
    function: Arc<Function>,
    schedule: Schedule,
    arbiter: Option<Arc<Store>>,
    runs: Arc<Runs>,
}

pub async fn run(host: Arc<Host>) {
    let mut done = Timestamp::now();
    let mut jobs = list(&host.table.load(), done);
    loop {
        let next = jobs.iter().filter_map(|(_, next)| *next).min();
        let pause = next.map(|next| {
            Duration::try_from(next.duration_since(Timestamp::now())).unwrap_or_default()
        });
        let is_new = tokio::select! {
            () = tokio::time::sleep(pause.unwrap_or_default().min(LONGEST_SLEEP)), if pause.is_some() => false,
            () = host.swapped.notified() => true,
        };
        if host.is_draining() {
            return;
        }
        // A clock that is set back does not bring a run about again.
        done = done.max(Timestamp::now());
        let mut started = HashSet::new();
        for (job, next) in &mut jobs {
            if let Some(due) = next.filter(|next| *next <= done) {
                *next = job.schedule.next_after(done);
                if started.insert((job.name(), due)) {
                    tokio::spawn(job.clone().run(due));
                }
            }
        }
        if is_new {
            jobs = list(&host.table.load(), done);
        }
    }
}

/// Each with its first time after `done`.
fn list(table: &Table, done: Timestamp) -> Vec<(Job, Option<Timestamp>)> {
    let all = table
        .mounts()
        .flat_map(|mount| mount.schedules.iter().map(move |schedule| (mount, schedule)));
    all.filter_map(|(mount, schedule)| {
        let function = mount.function(schedule.target.path())?.clone();
        let (runs, arbiter) =
            (function.stats.runs(schedule.target.as_str()), mount.arbiter.clone());
        Some((
            Job { function, schedule: schedule.clone(), arbiter, runs },
            schedule.next_after(done),
        ))
    })
    .collect()
}

enum Turn {
    Ours,
    Elsewhere,
    /// Another host is still at an earlier run.
    Busy,
}

impl Job {
    fn name(&self) -> String {
        format!("schedule:{} {}", self.function.mount.key(), self.schedule.target)
    }

    async fn run(self, due: Timestamp) {
        let (id, runs) = (RequestId::new(), &self.runs);
        let (route, path) = (&self.function.program.grants.route, self.schedule.target.path());
        let is_idle = !runs.is_running.swap(true, SeqCst);
        let turn = if is_idle { self.take_turn(due, &id).await } else { Ok(Turn::Busy) };
        let start = Instant::now();
        let outcome = match turn {
            Ok(Turn::Ours) => Some(self.request(&id).await),
            Err(why) => Some(Err(why)),
            Ok(Turn::Elsewhere) => {
                runs.elsewhere.count();
                None
            }
            Ok(Turn::Busy) => {
                runs.skipped.count();
                self.function.program.grants.warn(format_args!(
                    "skipped a scheduled run of {path}, as the last has not ended"
                ));
                None
            }
        };
        if let Some(outcome) = outcome {
            let (request, seconds) = (id.as_str(), start.elapsed().as_secs_f32());
            match &outcome {
                Ok(status) => tracing::info!(
                    route,
                    request,
                    "the scheduled run of {path} answered {status} in {seconds:.2}s"
                ),
                Err(why) => {
                    tracing::warn!(route, request, "the scheduled run of {path} failed: {why}")
                }
            }
            if outcome.is_ok() { &runs.ok } else { &runs.failed }.count();
            let (Ok(words) | Err(words)) = outcome;
            *runs.last.lock().unwrap_or_else(PoisonError::into_inner) = Some((due, words));
        }
        if is_idle {
            runs.is_running.store(false, SeqCst);
        }
    }

    async fn request(&self, id: &RequestId) -> Result<String, String> {
        let outcome = server::run_scheduled(&self.function, &self.schedule, id).await;
        if let Some(arbiter) = &self.arbiter {
            // If this fails, the lock expires.
            let _ = arbiter.swap_private(&self.name(), [Some(id.as_str()), None], CLAIM).await;
        }
        outcome.and_then(|status| {
            if status.is_success() { Ok(status.to_string()) } else { Err(status.to_string()) }
        })
    }

    async fn take_turn(&self, due: Timestamp, id: &RequestId) -> Result<Turn, String> {
        let Some(arbiter) = &self.arbiter else { return Ok(Turn::Ours) };
        let take = async |key: String, lifetime| {
            let taken = arbiter.swap_private(&key, [None, Some(id.as_str())], lifetime).await;
            taken.map_err(|error: kv::Error| {
                format!(
                    "no host could be chosen for it, as {}",
                    arbiter.explain(&error).unwrap_or_default()
                )
            })
        };
        if !take(format!("{} {}", self.name(), due.as_millisecond()), CLAIM).await? {
            return Ok(Turn::Elsewhere);
        }
        // An instance waits in two queues and for memory, and then has its time.
        let limits = &self.function.program.grants.limits;
        let is_free = take(self.name(), limits.timeout + 3 * limits.queue_timeout).await?;
        Ok(if is_free { Turn::Ours } else { Turn::Busy })
    }
}
