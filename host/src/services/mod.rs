//! What a guest may reach outside its instance. Nothing here knows of Wasmtime.

pub mod kv;
pub mod outbound;
