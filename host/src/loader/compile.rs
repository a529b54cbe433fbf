//! Compiles a set of modules in parallel, showing progress when that is slow.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::digest::Digest;
use crate::report::Problem;
use crate::sandbox::{Compiled, Sandbox};

const FIRST_PROGRESS: Duration = Duration::from_secs(1);
const LATER_PROGRESS: Duration = Duration::from_secs(3);

pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
}

type Outcomes = HashMap<Digest, Result<Arc<Compiled>, Problem>>;

pub fn compile_all(sandbox: &Sandbox, sources: &HashMap<Digest, Source>) -> Outcomes {
    if sources.is_empty() {
        return Outcomes::new();
    }
    // Wasmtime spreads each module's functions over the same pool. Its threads end with the
    // work, and so give their memory back.
    let pool = match rayon::ThreadPoolBuilder::new().thread_name(|_| "compile".into()).build() {
        Ok(pool) => pool,
        Err(error) => {
            let problem = Problem::error(format!("cannot start a thread to compile on: {error}"));
            return sources.keys().map(|digest| (*digest, Err(problem.clone()))).collect();
        }
    };
    pool.in_place_scope(|scope| {
        let (finish, finished) = mpsc::channel();
        for (digest, source) in sources {
            let finish = finish.clone();
            scope.spawn(move |_| {
                let _ =
                    finish.send((*digest, sandbox.compile(*digest, &source.bytes).map(Arc::new)));
            });
        }
        drop(finish);
        let outcomes = gather(&finished, sources);
        sandbox.trim_cache();
        outcomes
    })
}

fn gather(
    finished: &mpsc::Receiver<(Digest, Result<Arc<Compiled>, Problem>)>,
    sources: &HashMap<Digest, Source>,
) -> Outcomes {
    let (start, mut next_progress) = (Instant::now(), FIRST_PROGRESS);
    let mut outcomes = Outcomes::new();
    loop {
        match finished.recv_timeout(next_progress.saturating_sub(start.elapsed())) {
            Ok((digest, outcome)) => drop(outcomes.insert(digest, outcome)),
            Err(RecvTimeoutError::Disconnected) => return outcomes,
            Err(RecvTimeoutError::Timeout) => {
                let left = sources.iter().filter(|(digest, _)| !outcomes.contains_key(digest));
                if let Some((_, Source { name, .. })) = left.max_by_key(|(_, s)| s.bytes.len()) {
                    let (done, all, seconds) =
                        (outcomes.len(), sources.len(), next_progress.as_secs());
                    tracing::info!("compiling {name} ({done} of {all} modules done, {seconds}s)");
                }
                next_progress += LATER_PROGRESS;
            }
        }
    }
}
