//! All that the host keeps for one instance of a core module.

use std::sync::Arc;

use wasmtime::{Caller, Memory, format_err};

use super::http::Responses;
use super::wasi::{Descriptors, Stock};
use crate::sandbox::instance::{FIRST_SLICE, Footprint, Input, Limiter, Program, Stderr};

pub struct State {
    pub program: Arc<Program>,
    pub input: Input,
    pub stderr: Stderr,
    pub descriptors: Descriptors,
    pub stock: Stock,
    pub responses: Responses,
    /// What the last read of a store gave, until the guest takes it.
    pub store_result: Vec<u8>,
    pub limiter: Limiter,
    slice_began: u64,
    memory: Option<Memory>,
}

impl State {
    pub fn new(program: Arc<Program>, input: Input, footprint: Arc<Footprint>) -> Self {
        Self {
            slice_began: program.scheduler.ticks(),
            program,
            stderr: Stderr::new(input.transcript.clone()),
            input,
            descriptors: Descriptors::default(),
            stock: Stock::default(),
            responses: Responses::default(),
            store_result: Vec::new(),
            memory: None,
            limiter: Limiter::new(footprint),
        }
    }

    /// Gives way if the time slice is spent. Every import that can be long starts with this, as
    /// Wasmtime looks at the epoch in loops only, and not between one call and the next.
    pub async fn pace(&mut self) {
        if self.program.scheduler.ticks() >= self.slice_began + FIRST_SLICE {
            Box::pin(self.program.clone().take_turn()).await;
            self.slice_began = self.program.scheduler.ticks();
        }
    }

    /// The calling guest's memory, beside its state.
    pub fn of<'a>(
        caller: &'a mut Caller<'_, Self>,
    ) -> wasmtime::Result<(&'a mut [u8], &'a mut Self)> {
        let memory = match caller.data().memory {
            Some(memory) => memory,
            None => {
                let export = caller.data().program.compiled.memory;
                let memory =
                    export.and_then(|export| caller.get_module_export(&export)?.into_memory());
                *caller
                    .data_mut()
                    .memory
                    .insert(memory.ok_or_else(|| format_err!("no memory export"))?)
            }
        };
        Ok(memory.data_and_store_mut(caller))
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.stderr.flush(&self.program.grants);
    }
}
