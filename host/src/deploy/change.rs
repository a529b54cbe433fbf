//! A deploy, a rollback or an undeploy: an edit to modules.toml that is loaded before it is saved.
//!
//! The rename of modules.toml is the moment of the change. All that it needs is on disk before,
//! and the history follows it, so a crash leaves the old state or the new.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use super::durable::Draft;
use super::edit::{Editor, Unreadable};
use super::history::{Action, Pending, Record};
use super::view::Outcome;
use super::{Deployer, Refusal, State, Work, lock};
use crate::canary::{Plan, Stage, Summary};
use crate::config::text::{self, Encoding};
use crate::digest::Digest;
use crate::file::{self, Limit};
use crate::loader::Loaded;
use crate::metrics::{DEPLOYS, FAILED_DEPLOYS};
use crate::routes::Pattern;
use crate::server;
use crate::table::Module;

/// How often a change starts over because modules.toml was edited by hand meanwhile.
const ATTEMPTS: usize = 3;

pub struct Order {
    pub route: Pattern,
    pub change: Change,
    /// A path that the new version must answer with success.
    pub check: Option<String>,
}

pub enum Change {
    Deploy(Vec<u8>, Option<Plan>),
    /// Deploys the route's running canary.
    Promote {
        reason: &'static str,
    },
    Rollback {
        to: Option<String>,
    },
    Undeploy,
}

impl Deployer {
    /// Call on a blocking thread of the runtime.
    pub fn apply(&self, state: &State, order: &Order) -> Result<Outcome, Refusal> {
        self.apply_within(&mut lock(&self.work), state, order)
    }

    pub(super) fn apply_within(
        &self,
        work: &mut Work,
        state: &State,
        order: &Order,
    ) -> Result<Outcome, Refusal> {
        if let Some(outcome) = self.clear_way(order)? {
            return Ok(outcome);
        }
        let config = work.loader.options.config.clone();
        ensure_writable(&config)?;
        let _lock = state.lock()?;
        let mut attempts = (0..ATTEMPTS).map(|_| self.attempt(work, state, order));
        let outcome = attempts.find_map(Result::transpose).unwrap_or_else(|| {
            Err(Refusal::Conflict(format!("{} keeps changing; try again", config.display())))
        });
        // The file may be in the middle of an edit, so what is live counts as mentioned too.
        if let Some(text) = read(&config).ok().and_then(|bytes| text::decode(&bytes).ok()) {
            let live = self.host.table.load();
            state.sweep(&live.mounts().fold(text, |text, mount| text + &mount.source));
        }
        match &outcome {
            // It is counted when it ends.
            Ok(Outcome { canary: Some(Summary { state: Stage::Running, .. }), .. }) => {}
            Ok(_) => DEPLOYS.count(),
            Err(_) if matches!(order.change, Change::Promote { .. }) => {}
            Err(_) => FAILED_DEPLOYS.count(),
        }
        outcome
    }

    /// Gives `None` if modules.toml was edited meanwhile.
    fn attempt(
        &self,
        work: &mut Work,
        state: &State,
        order: &Order,
    ) -> Result<Option<Outcome>, Refusal> {
        let (route, config) = (&order.route, work.loader.options.config.clone());
        let live = self.host.table.load_full();
        let mut history = state.history(&live)?;
        let (key, mount) = (history.keys()(route), live.get(route));
        let mut record = history.routes.get(&key).cloned().unwrap_or_default();
        let replaced = mount.map(|mount| mount.module.digest);
        if let Some(Module { digest, bytes: Some(bytes), .. }) = mount.map(|mount| &*mount.module) {
            state.keep(*digest, bytes)?;
        }
        // Enters the live version, unless a deploy put it there.
        let since = lock(&self.facts).live_since.get(route).copied();
        record.push(Action::File, replaced, since.unwrap_or_else(SystemTime::now));

        let canary = self
            .host
            .canaries
            .get(route)
            .filter(|_| matches!(order.change, Change::Promote { .. }));
        let (action, digest) = match &order.change {
            Change::Promote { .. } => (Action::Deploy, canary.as_ref().map(|canary| canary.digest)),
            Change::Deploy(_, Some(_)) if replaced.is_none() => {
                return Err(Refusal::Unknown(format!(
                    "route \"{route}\" has no version to compare a canary with; deploy without one"
                )));
            }
            Change::Deploy(bytes, _) => {
                let digest = Digest::of(bytes);
                state.keep(digest, bytes)?;
                (Action::Deploy, Some(digest))
            }
            Change::Rollback { to } => {
                (Action::Rollback, Some(record.target(&route.to_string(), to.as_deref())?))
            }
            Change::Undeploy => (Action::Undeploy, None),
        };

        let original = read(&config)?;
        let reference = digest.map(|digest| state.reference(digest, &config)).transpose()?;
        let (edited, written) = edit(&original, order, reference.as_deref(), &mut record)
            .map_err(|Unreadable| rejected(&work.loader.load(Some(&original))))?;
        if written.is_none() && digest.is_none() {
            return Err(Refusal::Unknown(format!("modules.toml has no route \"{route}\"")));
        }
        if written.is_some() && written.as_ref() != mount.map(|mount| &mount.source) {
            return Err(Refusal::Conflict(format!(
                "the `module` of route \"{route}\" was edited by hand, and that is not live yet; \
                 let it load (SIGHUP, under `--no-watch`), or undo it"
            )));
        }
        if let (Change::Deploy(_, Some(plan)), Some(old), Some(new)) =
            (&order.change, replaced, digest)
            && old != new
        {
            let loaded = work.loader.load_aside(&edited);
            verify(&loaded, order, digest)?;
            let canary = self.host.canaries.start(route, *plan, [old, new], loaded.table);
            let summary = canary.summary();
            // From here on the history keeps its module from being swept away.
            record.note(summary.clone());
            history.routes.insert(key, record);
            state
                .save(&history)
                .inspect_err(|_| canary.end(Stage::Undecided, "the history cannot be written"))?;
            tracing::info!(%route, "{summary}");
            return Ok(Some(Outcome {
                route: route.to_string(),
                digest,
                replaced,
                canary: Some(summary),
            }));
        }
        let loaded = work.loader.load(Some(&edited));
        verify(&loaded, order, digest)?;

        // Through any link, so that the link stays one.
        let target = config.canonicalize().map_err(Refusal::storage("find", &config))?;
        let draft =
            Draft::write(&target, &edited).map_err(Refusal::storage("write beside", &config))?;
        record.push(action, digest, SystemTime::now());
        let promoted =
            canary.as_ref().map(|canary| Summary { state: Stage::Promoted, ..canary.summary() });
        promoted.iter().for_each(|summary| record.note(summary.clone()));
        history.pending = Some(Pending { route: key, record });
        state.save(&history)?;
        let committed = commit(draft, &config, &original);
        if let Ok(true) = committed {
            work.inputs = loaded.inputs;
            work.warn_once(loaded.report);
            self.swap(loaded.table);
            if let (Some(canary), Change::Promote { reason }) = (&canary, &order.change) {
                canary.end(Stage::Promoted, *reason);
            }
            self.renew_canaries(work, &self.host.table.load_full());
        }
        // Failing here is no matter: whoever reads the history next settles it the same way.
        let _ = state.history(&self.host.table.load()).and_then(|history| state.save(&history));
        Ok(committed?.then(|| Outcome {
            route: route.to_string(),
            digest,
            replaced,
            canary: promoted,
        }))
    }
}

pub(super) fn read(config: &Path) -> Result<Vec<u8>, Refusal> {
    file::read(config, Limit::CONFIG).map_err(Refusal::storage("read", config))
}

/// Renaming over a file ignores its permissions, so they are asked here.
fn ensure_writable(config: &Path) -> Result<(), Refusal> {
    let about = fs::metadata(config).map_err(Refusal::storage("read", config))?;
    if about.permissions().readonly() {
        return Err(Refusal::Storage(format!("cannot edit {}: it is read-only", config.display())));
    }
    rustix::fs::access(config, rustix::fs::Access::WRITE_OK)
        .map_err(|errno| Refusal::storage("edit", config)(errno.into()))
}

/// Returns the new content of modules.toml, and the `module` that the route had in it.
fn edit(
    original: &[u8],
    order: &Order,
    module: Option<&str>,
    record: &mut Record,
) -> Result<(Vec<u8>, Option<String>), Unreadable> {
    let mut editor = Editor { text: text::decode(original).map_err(|_| Unreadable)? };
    // A module from the client never inherits the volumes and secrets of a removed entry.
    let is_rollback = matches!(order.change, Change::Rollback { .. });
    let was_undeployed = record.events.last().is_some_and(|event| event.action == Action::Undeploy);
    let template = record.removed_entry.as_deref().filter(|_| is_rollback && was_undeployed);
    let written = match module {
        Some(module) => editor.set(&order.route, module, template)?,
        None => editor.remove(&order.route)?.map(|removed| {
            record.removed_entry = Some(removed.entry);
            removed.module
        }),
    };
    Ok((Encoding::of(original).encode(&editor.text), written))
}

/// modules.toml with another `module` on a route that it has.
pub(super) fn with_module(original: &[u8], route: &Pattern, module: &str) -> Option<Vec<u8>> {
    let mut editor = Editor { text: text::decode(original).ok()? };
    editor.set(route, module, None).ok()?.map(|_| editor.text.into_bytes())
}

fn verify(loaded: &Loaded, order: &Order, digest: Option<Digest>) -> Result<(), Refusal> {
    if loaded.report.has_errors() {
        return Err(rejected(loaded));
    }
    let mount = loaded.table.get(&order.route);
    let (Some(digest), Some(mount)) = (digest, mount) else { return Ok(()) };
    if mount.module.digest != digest {
        return Err(Refusal::Storage(format!("the stored copy of {} is damaged", digest.short())));
    }
    let route = &order.route;
    let serving = loaded.table.find_route(route).filter(|function| function.mount != *route);
    if let Some(other) = serving.map(|function| &function.mount) {
        return Err(Refusal::Rejected(format!(
            "the module on \"{other}\" declares \"{route}\" itself"
        )));
    }
    let Some(path) = &order.check else { return Ok(()) };
    let probe = server::probe(&loaded.table, &order.route, path);
    let failed = |why| Refusal::Rejected(format!("the check of {path} failed: {why}"));
    tokio::runtime::Handle::current().block_on(probe).map_err(failed)
}

fn rejected(loaded: &Loaded) -> Refusal {
    Refusal::Rejected(format!("the change would not load:\n{}", loaded.report))
}

/// Says whether it was done, which it is only over the content that the change began with.
fn commit(draft: Draft, config: &Path, original: &[u8]) -> Result<bool, Refusal> {
    if read(config).ok().as_deref() != Some(original) {
        return Ok(false);
    }
    draft.commit().map(|()| true).map_err(Refusal::storage("replace", config))
}
