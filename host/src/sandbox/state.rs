//! All that the host keeps for one instance, and the caps on its memories and tables.

use std::io::Read;
use std::sync::Arc;

use bytesize::ByteSize;
use wasmtime::{Caller, Memory, ResourceLimiter, format_err};

use super::http::Responses;
use super::scheduler::FIRST_SLICE;
use super::stderr::Stderr;
use super::wasi::{Descriptors, Stock};
use super::{Pipe, Program, Transcript};
use crate::strings::Strings;

/// What an instance is started with.
pub struct Input {
    pub environment: Strings,
    pub arguments: Strings,
    pub stdin: Box<dyn Read + Send>,
    pub stdout: Arc<Pipe>,
    pub transcript: Option<Transcript>,
    /// For the runs that a deploy makes, which must work while the host is overloaded.
    pub skips_queues: bool,
}

pub struct State {
    pub program: Arc<Program>,
    pub input: Input,
    pub stderr: Stderr,
    pub descriptors: Descriptors,
    pub stock: Stock,
    pub responses: Responses,
    /// What the last read of a store gave, until the guest takes it.
    pub store_result: Vec<u8>,
    slice_began: u64,
    memory: Option<Memory>,
    memory_bytes: Growth,
    table_elements: Growth,
}

impl State {
    pub fn new(program: Arc<Program>, input: Input) -> Self {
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
            memory_bytes: Growth::default(),
            table_elements: Growth::default(),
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

/// A refusal makes `memory.grow` or `table.grow` return -1, which a guest may cope with.
impl ResourceLimiter for State {
    fn memory_growing(
        &mut self,
        from: usize,
        to: usize,
        most: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let grants = &self.program.grants;
        let limit = grants.limits.max_memory;
        Ok(self.memory_bytes.allow(from, to, most, limit, || {
            let limit = ByteSize(limit);
            grants.warn(format_args!(
                "it was refused more than {limit} of memory; raise `max_memory`"
            ));
        }))
    }

    fn table_growing(
        &mut self,
        from: usize,
        to: usize,
        most: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let limit = self.program.server.max_table_elements as u64;
        Ok(self.table_elements.allow(from, to, most, limit, || {
            self.program.grants.warn(format_args!(
                "it was refused more than {limit} table elements; \
                 raise `max_table_elements` under [server]"
            ));
        }))
    }
}

/// The total over all of an instance's memories, or all of its tables.
#[derive(Default)]
struct Growth {
    total: u64,
    refused_before: bool,
}

impl Growth {
    fn allow(
        &mut self,
        from: usize,
        to: usize,
        most: Option<usize>,
        limit: u64,
        on_first_refusal: impl FnOnce(),
    ) -> bool {
        let total = self.total.saturating_add(to.saturating_sub(from) as u64);
        if total > limit {
            if !std::mem::replace(&mut self.refused_before, true) {
                on_first_refusal();
            }
            return false;
        }
        // Growth past the module's own maximum fails anyway, and must not be counted.
        let possible = most.is_none_or(|most| to <= most);
        if possible {
            self.total = total;
        }
        possible
    }
}
