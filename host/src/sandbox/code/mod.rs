//! Makes code: from a file's bytes to something that can be instantiated.

mod advice;
mod cache;
mod compiled;
mod component;
mod dispatch;
mod engine;
mod format;
mod module;
mod pacing;
pub mod snapshot;

pub use cache::Cache;
pub use compiled::{Code, Compiled, Kind};
pub use dispatch::NO_CALLEE;
pub use engine::{Artifact, Engines};
pub use format::{Interfaces, to_binary};
pub use module::CoreModule;
