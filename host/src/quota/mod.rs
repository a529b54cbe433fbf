//! Counts what each module uses, so that none takes the others' share.

mod budget;
mod gate;

use std::num::NonZero;
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::Semaphore;

pub use budget::{Budget, Claim};
pub use gate::{Gate, Refused};

use crate::log::Throttle;
use crate::metrics::Stats;

/// The usage of one `[[module]]`. Its versions share it, so limits hold across a reload.
pub struct Quota {
    pub instances: Gate,
    /// A turn on a core, for instances that have outrun their first time slice.
    pub turns: Semaphore,
    pub open_files: Budget,
    pub uploads: Budget,
    pub complaints: Throttle,
    pub stats: Stats,
}

impl Default for Quota {
    fn default() -> Self {
        Self {
            instances: Gate::default(),
            turns: Semaphore::new(*CORES),
            open_files: Budget::default(),
            uploads: Budget::default(),
            complaints: Throttle::default(),
            stats: Stats::default(),
        }
    }
}

pub static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

/// How many descriptors the process may hold. The first use raises the soft limit to the hard one.
pub static DESCRIPTORS: LazyLock<u64> = LazyLock::new(|| {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, but refuses more than this.
    let wanted = maximum.unwrap_or(10_240).max(current.unwrap_or(0));
    match setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }) {
        Ok(()) => wanted,
        Err(_) => current.unwrap_or(wanted),
    }
});
