//! WASI preview 1. Variables, arguments and the standard streams are answered straight from
//! guest memory; wasmtime-wasi does the rest.

mod descriptors;
mod direct;
mod stock;
#[cfg(test)]
mod tests;

use wasmtime::Linker;

pub use descriptors::Descriptors;
pub use stock::Stock;

use super::state::State;

/// The calls that we replace are the same in both.
const MODULES: [&str; 2] = ["wasi_snapshot_preview1", "wasi_unstable"];

const SUCCESS: i32 = 0;

pub fn add_to(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    stock::add_to(linker)?;
    linker.allow_shadowing(true);
    for module in MODULES {
        direct::add_to(linker, module)?;
        descriptors::add_to(linker, module)?;
        linker.func_wrap_async(module, "fd_readdir", |caller, call| {
            Box::new(stock::fd_readdir(caller, call))
        })?;
    }
    linker.allow_shadowing(false);
    Ok(())
}
