//! What a guest can call.

mod clock;
pub mod component;
mod files;
pub mod module;
