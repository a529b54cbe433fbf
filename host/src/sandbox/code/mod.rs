//! Makes code: from a file's bytes to something that can be instantiated.

mod advice;
mod cache;
mod compiled;
mod engine;
mod format;

pub use cache::Cache;
pub use compiled::Compiled;
pub use engine::Engines;
pub use format::to_binary;
