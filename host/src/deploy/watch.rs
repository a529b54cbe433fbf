//! Reloads when a file that the last load looked at has changed.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::{Deployer, Trigger, lock};

const INTERVAL: Duration = Duration::from_millis(200);
/// Files must stay as they are for this long, so that one still being written is left alone.
const REST: Duration = Duration::from_millis(100);

pub fn watch(deployer: Arc<Deployer>) -> std::io::Result<()> {
    let watcher = move || {
        loop {
            thread::sleep(INTERVAL);
            let Some(mut files) = deployer.changed_files() else { continue };
            thread::sleep(REST);
            while files.have_changed() {
                files = files.again();
                thread::sleep(REST);
            }
            deployer.reload(Trigger::Files);
        }
    };
    thread::Builder::new().name("watch".into()).spawn(watcher).map(drop)
}

impl Deployer {
    fn changed_files(&self) -> Option<crate::loader::Inputs> {
        let inputs = &lock(&self.work).inputs;
        inputs.may_have_changed().then(|| inputs.again())
    }
}
