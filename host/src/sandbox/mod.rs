//! Compiles modules, and runs one limited instance of them at a time. It knows nothing of HTTP.

mod compiled;
mod engine;
mod failure;
mod format;
mod memory;
mod pipe;
mod program;
mod scheduler;
mod state;
mod stderr;
mod wasi;

use std::sync::Arc;

pub use compiled::Compiled;
use engine::Engines;
pub use failure::Failure;
pub use pipe::Pipe;
pub use program::{Grants, Program, Volume};
use scheduler::Scheduler;
pub use state::Input;

use crate::config::ServerLimits;
use crate::report::Problem;

/// What lives as long as the host: the engines, the instance pool and the epoch thread.
pub struct Sandbox {
    engines: Engines,
    scheduler: Arc<Scheduler>,
    limits: Arc<ServerLimits>,
}

impl Sandbox {
    pub fn new(limits: &ServerLimits) -> anyhow::Result<Self> {
        let engines = Engines::new(limits)?;
        let scheduler = Scheduler::start(engines.all())?;
        Ok(Self { engines, scheduler, limits: Arc::new(limits.clone()) })
    }

    pub fn compile(&self, bytes: &[u8]) -> Result<Compiled, Problem> {
        self.engines.link(&self.engines.compile(bytes)?)
    }

    pub fn program(
        &self,
        compiled: &Arc<Compiled>,
        entry: &str,
        grants: Grants,
    ) -> Result<Program, Problem> {
        compiled.fits(&grants.limits, &self.limits)?;
        Ok(Program {
            grants,
            compiled: compiled.clone(),
            entry: compiled.entry(entry)?,
            initialize: compiled.initialize.filter(|_| entry != "_initialize"),
            scheduler: self.scheduler.clone(),
            server: self.limits.clone(),
        })
    }

    pub fn limits(&self) -> &ServerLimits {
        &self.limits
    }

    pub fn instances_running(&self) -> usize {
        self.scheduler.instances.inside()
    }
}
