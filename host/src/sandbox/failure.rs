//! The ways in which a run fails, worded for the log.

use std::fmt;
use std::time::Duration;

use wasmtime::{Trap, WasmBacktrace};

use crate::quota::Refused;

#[derive(Debug)]
pub enum Failure {
    ModuleBusy(Refused),
    HostBusy,
    Timeout(Duration),
    Exit(i32),
    Trap(wasmtime::Error),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ModuleBusy(Refused::QueueFull) => {
                f.write_str("refused, as its queue is full; raise `max_concurrency` or `max_queue`")
            }
            Self::ModuleBusy(Refused::WaitedTooLong) => f.write_str(
                "refused after waiting in its queue; raise `max_concurrency` or `queue_timeout`",
            ),
            Self::HostBusy => f.write_str(
                "refused, as the host has no free instance; raise `max_instances` under [server]",
            ),
            Self::Timeout(limit) => {
                write!(f, "stopped after {}; raise `timeout`", humantime::format_duration(*limit))
            }
            Self::Exit(code) => write!(f, "it exited with status {code}"),
            Self::Trap(error) => {
                write!(f, "it failed: {}", error.root_cause())?;
                if error.downcast_ref() == Some(&Trap::StackOverflow) {
                    f.write_str("; raise `max_stack` under [server]")?;
                }
                match error.downcast_ref::<WasmBacktrace>() {
                    // Function names are the guest's to choose, and may be of any length.
                    Some(backtrace) => write!(f, "\n{:.8192}", backtrace.to_string()),
                    None => Ok(()),
                }
            }
        }
    }
}
