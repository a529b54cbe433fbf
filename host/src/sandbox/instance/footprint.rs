//! Counts one instance against `max_total_memory`.
//!
//! What it grows by, and what the host buffers for it, is reserved beforehand, so that it can wait
//! for room. The memory that it starts with is shared or empty until it is written to. So that part
//! is counted afterwards, from the page faults of its thread, whenever the instance pauses. One that
//! never pauses is gone before its thread starts another.
//!
//! A component can also make the host allocate, for its fields, streams and other resources. That
//! happens on the same thread, and is counted in the same way.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

use super::{Entry, Program};

/// An instance is not stopped for having written to this little, which its pool slot keeps anyway.
const PARDONED: u64 = 2 << 20;

/// What a component's resources may take, however low its `max_memory` is.
const LEAST_FOR_RESOURCES: u64 = 64 << 20;

pub struct Footprint {
    pub program: Arc<Program>,
    /// For the runs that must work while the host is overloaded.
    is_exempt: bool,
    sizes: Mutex<Sizes>,
}

#[derive(Default)]
struct Sizes {
    initial: u64,
    grown: u64,
    buffered: u64,
    faulted: u64,
    /// Whether faults may be for more than its own memories.
    has_resources: bool,
    charged: u64,
}

impl Sizes {
    /// What it has written to, beyond what it has reserved.
    fn unreserved(&self) -> u64 {
        let beyond = self.faulted.saturating_sub(self.grown + self.buffered);
        if self.has_resources { beyond } else { beyond.min(self.initial) }
    }

    fn due(&self) -> u64 {
        self.grown + self.buffered + self.unreserved()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum NoMemory {
    InHost,
    ForResources,
}

impl std::fmt::Display for NoMemory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::InHost => "too little memory is free; raise `max_total_memory` under [server]",
            Self::ForResources => "its resources take too much memory; raise `max_memory`",
        })
    }
}

impl std::error::Error for NoMemory {}

impl Footprint {
    pub fn new(program: Arc<Program>, is_exempt: bool) -> Self {
        let has_resources = !matches!(program.entry, Entry::Module(..));
        Self { program, is_exempt, sizes: Mutex::new(Sizes { has_resources, ..Sizes::default() }) }
    }

    /// Waits until there is room for what the module's instances usually write to.
    pub async fn admit(&self) -> Result<(), NoMemory> {
        let usual = self.program.grants.quota.usual_footprint.load(Relaxed);
        if usual == 0 {
            return Ok(());
        }
        self.take(usual.min(self.program.scheduler.memory.largest_share())).await
    }

    pub fn start_with(&self, bytes: u64) {
        self.sizes().initial += bytes;
    }

    pub async fn grow(&self, more: u64) -> Result<(), NoMemory> {
        self.take(more).await.map(|()| self.sizes().grown += more)
    }

    pub async fn buffer(&self, more: u64) -> Result<(), NoMemory> {
        self.take(more).await.map(|()| self.sizes().buffered += more)
    }

    /// It goes back at the next pause.
    pub fn free_buffer(&self, less: u64) {
        let mut sizes = self.sizes();
        sizes.buffered = sizes.buffered.saturating_sub(less);
    }

    async fn take(&self, more: u64) -> Result<(), NoMemory> {
        let (memory, grants) = (&self.program.scheduler.memory, &self.program.grants);
        let is_possible = self.sizes().due() + more <= memory.largest_share();
        let granted = match self.is_exempt {
            true => memory.try_take(&grants.quota.memory, more, true),
            false => {
                is_possible
                    && memory.take(&grants.quota.memory, more, grants.limits.queue_timeout).await
            }
        };
        granted.then(|| self.sizes().charged += more).ok_or(NoMemory::InHost)
    }

    /// Runs the instance, and stops it if it has written to more than there is room for.
    pub fn watch<F: Future>(
        &self,
        mut run: Pin<&mut F>,
    ) -> impl Future<Output = Result<F::Output, NoMemory>> {
        // A short request is spared the system call. If it does pause, it may be blamed for the
        // faults of others, but for no more than it starts with.
        let mut is_exact = self.program.initial_memory > PARDONED || self.sizes().has_resources;
        std::future::poll_fn(move |cx| {
            if std::mem::replace(&mut is_exact, true) {
                newly_faulted();
            }
            match run.as_mut().poll(cx) {
                Poll::Ready(output) => Poll::Ready(Ok(output)),
                Poll::Pending => self
                    .settle(newly_faulted())
                    .map_or_else(|why| Poll::Ready(Err(why)), |()| Poll::Pending),
            }
        })
    }

    fn settle(&self, faulted: Option<u64>) -> Result<(), NoMemory> {
        let (memory, quota) = (&self.program.scheduler.memory, &self.program.grants.quota);
        let mut sizes = self.sizes();
        sizes.faulted = faulted.map_or(sizes.initial + sizes.grown, |more| sizes.faulted + more);
        let (due, unreserved) = (sizes.due(), sizes.unreserved());
        let for_resources = self.program.grants.limits.max_memory.max(LEAST_FOR_RESOURCES);
        if unreserved.saturating_sub(sizes.initial) > for_resources {
            return Err(NoMemory::ForResources);
        }
        if due > sizes.charged {
            quota.usual_footprint.fetch_max(unreserved, Relaxed);
            let must = self.is_exempt || unreserved <= PARDONED;
            if !memory.try_take(&quota.memory, due - sizes.charged, must) {
                return Err(NoMemory::InHost);
            }
        } else if due < sizes.charged {
            memory.give_back(&quota.memory, sizes.charged - due);
        }
        sizes.charged = due;
        Ok(())
    }

    fn sizes(&self) -> MutexGuard<'_, Sizes> {
        self.sizes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Footprint {
    fn drop(&mut self) {
        let (sizes, quota) = (self.sizes(), &self.program.grants.quota);
        if sizes.charged > 0 {
            self.program.scheduler.memory.give_back(&quota.memory, sizes.charged);
        }
        if quota.usual_footprint.load(Relaxed) != sizes.unreserved() {
            quota.usual_footprint.store(sizes.unreserved(), Relaxed);
        }
    }
}

/// The bytes that this thread has faulted in since it last asked.
#[cfg(target_os = "linux")]
fn newly_faulted() -> Option<u64> {
    use std::cell::Cell;

    use nix::sys::resource::{UsageWho, getrusage};
    thread_local!(static SEEN: Cell<u64> = const { Cell::new(0) });

    let usage = getrusage(UsageWho::RUSAGE_THREAD).ok()?;
    let faults = (usage.minor_page_faults() + usage.major_page_faults()) as u64;
    Some(faults.saturating_sub(SEEN.replace(faults)) * rustix::param::page_size() as u64)
}

/// Other systems do not tell, so all that an instance starts with counts.
#[cfg(not(target_os = "linux"))]
fn newly_faulted() -> Option<u64> {
    None
}

/// With huge pages one fault would bring in 512 pages, and be counted as one. Some systems give them
/// to all memory. Others only to the host's allocator, which matters once there are `components`.
pub fn refuse_huge_pages(components: bool) {
    #[cfg(target_os = "linux")]
    if components
        || std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
            .is_ok_and(|setting| setting.contains("[always]"))
    {
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
}
