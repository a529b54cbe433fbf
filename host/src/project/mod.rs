//! A guest's Cargo project: making one, and building it on every save.

mod builder;
mod scaffold;

pub use builder::Builder;
pub use scaffold::create;
