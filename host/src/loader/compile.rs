//! Compiles a set of modules in parallel, each distinct one once.

use std::collections::{HashMap, HashSet};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use crate::digest::Digest;
use crate::report::Problem;
use crate::sandbox::{Compiled, Sandbox};

const FIRST_PROGRESS: Duration = Duration::from_secs(1);
const LATER_PROGRESS: Duration = Duration::from_secs(3);

pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
}

pub type Outcomes = HashMap<Digest, Result<Arc<Compiled>, Problem>>;

pub fn compile_all(sandbox: &Sandbox, sources: &HashMap<Digest, Source>) -> Outcomes {
    let names = sources.values().map(|source| source.name.as_str());
    let remaining = &Mutex::new(names.collect::<HashSet<_>>());
    let remaining = || remaining.lock().unwrap_or_else(PoisonError::into_inner);
    let (_working, done) = mpsc::channel::<()>();

    std::thread::scope(|scope| {
        scope.spawn(move || {
            let (start, mut pause) = (Instant::now(), FIRST_PROGRESS);
            while done.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let left = remaining();
                let name = left.iter().min().unwrap_or(&"");
                let (finished, all) = (sources.len() - left.len(), sources.len());
                let seconds = start.elapsed().as_secs();
                tracing::info!("compiling {name} ({finished} of {all} done, {seconds}s)");
                pause = LATER_PROGRESS;
            }
        });
        let _working = _working;
        let compile = |(digest, source): (&Digest, &Source)| {
            let outcome = sandbox.compile(&source.bytes).map(Arc::new);
            remaining().remove(source.name.as_str());
            (*digest, outcome)
        };
        sources.par_iter().map(compile).collect()
    })
}
