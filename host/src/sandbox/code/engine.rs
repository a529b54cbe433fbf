//! Wasmtime's settings, and the way from a module's bytes to something that can be instantiated.

use wasmtime::{
    Config, Enabled, Engine, InstanceAllocationStrategy, Linker, Module, PoolingAllocationConfig,
};

use super::{Compiled, advice};
use crate::config::ServerLimits;
use crate::report::Problem;
use crate::sandbox::imports::module::{State, linker};

/// Room on an instance's stack for the host's own frames, beyond the guest's `max_stack`.
const HOST_STACK: usize = 1 << 20;

pub struct Engines {
    /// Absent where its address space cannot be reserved.
    pooled: Option<Linker<State>>,
    /// For what a pool slot cannot hold, such as a module with several memories.
    on_demand: Linker<State>,
}

/// Native code. Running it is only safe if Wasmtime made it, so its bytes are private.
pub struct Artifact(Vec<u8>);

impl Artifact {
    /// # Safety
    ///
    /// `bytes` must be what `as_bytes` gave for some artifact, unchanged.
    #[expect(unsafe_code)]
    pub unsafe fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Engines {
    pub fn new(limits: &ServerLimits) -> wasmtime::Result<Self> {
        let mut config = Config::new();
        config
            .epoch_interruption(true)
            .max_wasm_stack(limits.max_stack)
            .async_stack_size(limits.max_stack + HOST_STACK)
            // A Rust panic alone is a dozen frames deep.
            .wasm_backtrace_max_frames(std::num::NonZero::new(40))
            // Only native debuggers read it, and the system's list of it makes loading quadratic.
            .native_unwind_info(false)
            .wasm_component_model(false)
            .concurrency_support(false);

        let pooled = match Engine::new(config.clone().allocation_strategy(pool(limits))) {
            Ok(engine) => Some(linker(&engine)?),
            Err(error) => {
                tracing::warn!(
                    "cannot reserve the instance pool, so instances are allocated on demand, \
                     which is slower; lift the limit on virtual memory, or lower \
                     `max_instances`: {error:#}"
                );
                // Address space is short: check bounds in code, not with 4 GiB for each memory.
                config.memory_reservation(0).memory_guard_size(64 << 10);
                config.memory_reservation_for_growth(16 << 20);
                None
            }
        };
        Ok(Self { pooled, on_demand: linker(&Engine::new(&config)?)? })
    }

    pub fn all(&self) -> Vec<Engine> {
        self.linkers().map(|linker| linker.engine().clone()).collect()
    }

    pub fn compiler(&self) -> &Engine {
        self.on_demand.engine()
    }

    /// Compiles a module in the binary or the text format.
    pub fn compile(&self, bytes: &[u8]) -> Result<Artifact, Problem> {
        let binary = super::format::to_binary(bytes)?;
        let code = self.compiler().precompile_module(&binary).map_err(|error| {
            let cause = format!("{error:#}");
            Problem::error(format!("not a valid module: {cause}")).help(advice::for_invalid(&cause))
        })?;
        Ok(Artifact(code))
    }

    /// Links an artifact with the host's imports, in the pool if it fits there.
    pub fn link(&self, artifact: &Artifact) -> Result<Compiled, Problem> {
        let load = |linker: &Linker<State>| {
            #[expect(unsafe_code)]
            // SAFETY: an `Artifact` holds the unchanged output of `precompile_module`.
            unsafe {
                Module::deserialize(linker.engine(), &artifact.0)
            }
        };
        if let Some(linker) = &self.pooled
            && let Ok(module) = load(linker)
        {
            return Compiled::new(linker, &module);
        }
        let module = load(&self.on_demand)
            .map_err(|error| Problem::error(format!("cannot load its code: {error:#}")))?;
        Compiled::new(&self.on_demand, &module)
    }

    fn linkers(&self) -> impl Iterator<Item = &Linker<State>> {
        self.pooled.iter().chain([&self.on_demand])
    }
}

fn pool(limits: &ServerLimits) -> InstanceAllocationStrategy {
    // One more, for the run that skips the queues. Deploys make theirs one at a time.
    let slots = u32::try_from(limits.max_instances + 1).unwrap_or(u32::MAX);
    // The scan finds the pages that a guest dirtied, and only those are reset by hand. Without
    // it the whole resident part is, which costs as much as it saves.
    let resident = if PoolingAllocationConfig::is_pagemap_scan_available() { 2 << 20 } else { 0 };
    let mut pool = PoolingAllocationConfig::new();
    pool.total_core_instances(slots)
        .total_memories(slots)
        .total_gc_heaps(slots)
        .total_tables(slots)
        .total_stacks(slots)
        .table_elements(limits.max_table_elements)
        .max_core_instance_size(64 << 20)
        .max_unused_warm_slots(256)
        .pagemap_scan(Enabled::Auto)
        .linear_memory_keep_resident(resident)
        .table_keep_resident(64 << 10);
    pool.into()
}
