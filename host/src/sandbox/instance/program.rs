//! Runs one fresh instance, from its admission to its end.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use wasmtime::{Instance, ModuleExport, PoolConcurrencyLimitError, UpdateDeadline};
use wasmtime_wasi::I32Exit;

use super::footprint::{Footprint, NoMemory};
use super::scheduler::{FIRST_SLICE, Scheduler};
use super::{Failure, Grants, Input};
use crate::config::ServerLimits;
use crate::sandbox::code::Compiled;
use crate::sandbox::imports::module::State;

/// An entry point of a module, with its grants.
pub struct Program {
    pub grants: Grants,
    pub(in crate::sandbox) compiled: Arc<Compiled>,
    pub(in crate::sandbox) entry: ModuleExport,
    pub(in crate::sandbox) initialize: Option<ModuleExport>,
    pub(in crate::sandbox) reads_inline: bool,
    pub(in crate::sandbox) scheduler: Arc<Scheduler>,
    pub(in crate::sandbox) server: Arc<ServerLimits>,
}

impl Program {
    /// Waits for a place, then runs a new instance. Dropping the future stops the guest.
    pub async fn run(self: &Arc<Self>, input: Input) -> Result<(), Failure> {
        let Grants { limits, quota, .. } = &self.grants;
        let (module, host) = (&quota.instances, &self.scheduler.instances);
        let _passes = if input.skips_queues {
            (module.force(), host.force())
        } else {
            let in_module =
                module.enter(limits.max_concurrency, limits.max_queue, limits.queue_timeout);
            let in_module = in_module.await.map_err(Failure::ModuleBusy)?;
            // The modules' own limits bound this queue.
            let in_host = host.enter(self.server.max_instances, usize::MAX, limits.queue_timeout);
            (in_module, in_host.await.map_err(|_| Failure::HostBusy)?)
        };
        let footprint = Arc::new(Footprint::new(self.clone(), input.skips_queues));
        footprint.admit().await.map_err(|NoMemory| Failure::NoMemory)?;
        self.scheduler.wake();

        let run = pin!(self.instantiate_and_call(input, footprint.clone()));
        let run = pin!(footprint.watch(self.compiled.initial_memory, run));
        let outcome = within(limits.timeout, run).await.ok_or(Failure::Timeout(limits.timeout))?;
        match outcome.map_err(|NoMemory| Failure::NoMemory)? {
            Ok(()) => Ok(()),
            Err(error) => match error.downcast_ref() {
                Some(I32Exit(0)) => Ok(()),
                Some(I32Exit(code)) => Err(Failure::Exit(*code)),
                None if error.is::<PoolConcurrencyLimitError>() => Err(Failure::HostBusy),
                None if error.is::<NoMemory>() => Err(Failure::NoMemory),
                None => Err(Failure::Trap(error)),
            },
        }
    }

    async fn instantiate_and_call(
        self: &Arc<Self>,
        input: Input,
        footprint: Arc<Footprint>,
    ) -> wasmtime::Result<()> {
        // A module whose instances already queue for the cores gets no free first slices.
        if self.grants.quota.turns.available_permits() == 0 {
            Box::pin(self.clone().take_turn()).await;
        }
        let mut store = self.store(input, footprint);
        let outcome = async {
            let instance = self.compiled.linked.instantiate_async(&mut store).await?;
            for export in self.initialize.iter().chain([&self.entry]) {
                call(&mut store, instance, export).await?;
            }
            Ok(())
        }
        .await;
        store.data_mut().stock.take_fault().map_or(outcome, Err)
    }

    pub(in crate::sandbox) async fn take_turn(self: Arc<Self>) {
        self.scheduler.take_turn(&self.grants.quota).await;
    }

    pub(in crate::sandbox) fn store(
        self: &Arc<Self>,
        input: Input,
        footprint: Arc<Footprint>,
    ) -> wasmtime::Store<State> {
        let engine = self.compiled.linked.module().engine();
        let mut store = wasmtime::Store::new(engine, State::new(self.clone(), input, footprint));
        store.limiter_async(|state| &mut state.limiter);
        store.set_epoch_deadline(FIRST_SLICE);
        store.epoch_deadline_callback(|store| {
            Ok(UpdateDeadline::YieldCustom(1, Box::pin(store.data().program.clone().take_turn())))
        });
        store
    }
}

async fn call(
    store: &mut wasmtime::Store<State>,
    instance: Instance,
    export: &ModuleExport,
) -> wasmtime::Result<()> {
    let function = instance.get_module_export(&mut *store, export).and_then(|e| e.into_func());
    let function = function.ok_or_else(|| wasmtime::format_err!("the entry point is gone"))?;
    function.typed::<(), ()>(&*store)?.call_async(store, ()).await
}

/// A timeout whose timer is set when `future` first waits. A guest does that within its first
/// time slice, and most end before, so they never touch the timer wheel.
fn within<F: Future>(
    limit: Duration,
    mut future: Pin<&mut F>,
) -> impl Future<Output = Option<F::Output>> {
    let (deadline, mut timer) = (tokio::time::Instant::now() + limit, None);
    std::future::poll_fn(move |cx| {
        if let Poll::Ready(output) = future.as_mut().poll(cx) {
            return Poll::Ready(Some(output));
        }
        // Unconstrained, or a guest that spends the task's whole budget would hide the timer.
        let sleep = || Box::pin(tokio::task::unconstrained(tokio::time::sleep_until(deadline)));
        timer.get_or_insert_with(sleep).as_mut().poll(cx).map(|()| None)
    })
}
