//! What a guest can call.

pub mod component;
mod files;
pub mod module;
