//! Keeps both cores from going idle. A hypervisor gives an idle virtual core to other machines, and
//! hands it back late. That would be measured in place of the server, and most so for the fastest.

use std::process::{Child, Command};

use anyhow::{Context, Result};

/// Loops that run only when nothing else wants their core, and end with this process.
pub struct Awake(Vec<Child>);

impl Awake {
    pub fn start() -> Result<Self> {
        let spin = |core| {
            let mut chrt = Command::new("chrt");
            chrt.args([
                "--idle",
                "0",
                "taskset",
                "--cpu-list",
                core,
                "setpriv",
                "--pdeathsig",
                "KILL",
            ]);
            chrt.args(["sh", "-c", "while :; do :; done"]).spawn()
        };
        ["0", "1"]
            .into_iter()
            .map(spin)
            .collect::<Result<_, _>>()
            .map(Self)
            .context("cannot run chrt")
    }
}

impl Drop for Awake {
    fn drop(&mut self) {
        for child in &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
