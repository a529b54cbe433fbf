//! Follows `oci:` tags, so that one push reaches every host.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::runtime::Handle;

use super::{Deployer, lock};
use crate::watch::{Trigger, Watched};

pub fn poll(deployer: Arc<Deployer>, interval: Duration) -> std::io::Result<()> {
    let (runtime, registry) = (Handle::current(), lock(&deployer.work).loader.registry());
    let poller = move || {
        let mut failing = HashSet::new();
        loop {
            thread::sleep(interval);
            // The registries are asked without the lock, so that a slow one holds up no deploy.
            let tags = lock(&deployer.work).loader.tags();
            let mut moved = false;
            for (tag, known) in tags {
                match runtime.block_on(registry.look_up(&tag)) {
                    Ok(digest) => {
                        moved |= Some(digest) != known;
                        if failing.remove(&tag) {
                            tracing::info!("the registry of {tag} answers again");
                        }
                    }
                    Err(why) if failing.insert(tag.clone()) => {
                        tracing::warn!("cannot look up {tag}: {why:#}")
                    }
                    Err(_) => {}
                }
            }
            if moved {
                deployer.reload(Trigger::Registry);
            }
        }
    };
    thread::Builder::new().name("poll".into()).spawn(poller).map(drop)
}
