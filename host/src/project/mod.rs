//! A guest's Cargo project: making one, and building it on every save.

mod builder;
mod rustup;
mod scaffold;

pub use builder::Builder;
pub use scaffold::create;
