//! A canary's life: it follows changes of the configuration, ends, and enters the history.
//!
//! modules.toml names the old version until a promotion, so that is what serves after any restart.

use std::sync::Arc;

use super::change::{Change, Order, read, with_module};
use super::view::Outcome;
use super::{Deployer, Refusal, State, Work, lock};
use crate::canary::{Canary, Stage};
use crate::loader::Loaded;
use crate::table::Table;

impl Deployer {
    /// Waits for the canary to end or for its time to be up, and carries the result out.
    pub async fn supervise(self: Arc<Self>, state: State, canary: Arc<Canary>) {
        let _ = tokio::time::timeout_at(canary.deadline.into(), canary.ended.notified()).await;
        let conclude = move || {
            let mut work = lock(&self.work);
            match canary.doubt() {
                _ if !canary.is_running() => {}
                _ if self.host.is_draining() => canary.end(Stage::Undecided, "the host stopped"),
                Some(doubt) => canary.end(Stage::Undecided, doubt),
                None => {
                    let change =
                        Change::Promote { reason: "it failed no more often than the old version" };
                    let order = Order { route: canary.route.clone(), change, check: None };
                    if let Err(refusal) = self.apply_within(&mut work, &state, &order) {
                        canary.end(Stage::Undecided, format!("the deploy failed: {refusal}"));
                    }
                }
            }
            let (route, summary) = (&canary.route, canary.summary());
            if summary.state == Stage::Promoted {
                tracing::info!(%route, "{summary}");
            } else {
                crate::metrics::FAILED_DEPLOYS.count();
                tracing::warn!(%route, "{summary}");
            }
            if let Err(refusal) = state.lock().and_then(|_lock| self.note(&state, &canary)) {
                tracing::warn!(%route, "the canary's end is not in the history: {refusal}");
            }
        };
        let _ = tokio::task::spawn_blocking(conclude).await;
    }

    /// Call with the state folder locked.
    fn note(&self, state: &State, canary: &Canary) -> Result<(), Refusal> {
        let mut history = state.history(&self.host.table.load())?;
        let key = history.keys()(&canary.route);
        history.routes.entry(key).or_default().note(canary.summary());
        state.save(&history)
    }

    /// What an order means for its route's canary. Gives its outcome if that is all that it means.
    pub(super) fn clear_way(&self, order: &Order) -> Result<Option<Outcome>, Refusal> {
        let (route, canary) = (&order.route, self.host.canaries.get(&order.route));
        match (&order.change, canary.filter(|canary| canary.is_running())) {
            (Change::Promote { .. }, None) => {
                Err(Refusal::Unknown(format!("route \"{route}\" has no running canary")))
            }
            (Change::Promote { .. }, _) | (_, None) => Ok(None),
            (Change::Rollback { to }, Some(canary)) => {
                canary.end(Stage::RolledBack, "an operator asked for it");
                let (digest, replaced) = (Some(canary.replaces), Some(canary.digest));
                Ok(to.is_none().then(|| Outcome {
                    route: route.to_string(),
                    digest,
                    replaced,
                    canary: None,
                }))
            }
            _ => Err(Refusal::Conflict(format!(
                "route \"{route}\" has a running canary; end it with `dayfly promote` or `dayfly rollback`"
            ))),
        }
    }

    /// Both versions must have the settings of `live`: a secret or a grant may have been withdrawn.
    pub(super) fn renew_canaries(&self, work: &mut Work, live: &Table) {
        for canary in self.host.canaries.all().into_iter().filter(|canary| canary.is_running()) {
            if live.get(&canary.route).is_none_or(|mount| mount.module.digest != canary.replaces) {
                canary.end(Stage::Undecided, "the route's module was changed meanwhile");
                continue;
            }
            match candidate(work, &canary) {
                Some(Loaded { table, report, .. }) if !report.has_errors() => canary.renew(table),
                _ => {
                    canary.end(Stage::Undecided, "it does not load with the changed configuration")
                }
            }
        }
    }
}

fn candidate(work: &mut Work, canary: &Canary) -> Option<Loaded> {
    let (config, state) =
        (&work.loader.options.config, State::new(work.loader.options.state.clone()));
    let text = with_module(
        &read(config).ok()?,
        &canary.route,
        &state.reference(canary.digest, config).ok()?,
    )?;
    Some(work.loader.load_aside(&text))
}
