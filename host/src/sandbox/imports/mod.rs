//! What a guest can call.

pub mod module;
