//! One run of wrk, pinned to the second core.

use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use xtask::{output, root};

use super::server::Server;
use super::workload::Workload;

/// Times are in microseconds.
#[derive(Clone, Copy)]
pub struct Sample {
    pub requests: f64,
    pub rate: f64,
    pub p50: f64,
    pub p99: f64,
    pub cpu: f64,
}

#[derive(PartialEq)]
pub enum Bodies {
    /// Comparing them slows wrk down, which would flatter the slower servers.
    Unchecked,
    Checked,
}

/// Fails if any request does.
pub fn run(workload: &Workload, server: &Server, seconds: f64, bodies: Bodies) -> Result<Sample> {
    let file_if = |wanted| if wanted { workload.expected } else { "-" };
    let mut wrk = Command::new("taskset");
    wrk.current_dir(super::folder()).args(["--cpu-list", "1"]);
    // wrk takes only whole seconds, but also reports when it is interrupted.
    if seconds.fract() > 0.0 {
        wrk.args(["timeout", "--foreground", "--preserve-status", "--signal=INT"]);
        wrk.arg(seconds.to_string());
    }
    wrk.args(["wrk", "--threads=1", "--timeout=30s"]);
    wrk.arg(format!("--connections={}", workload.connections));
    wrk.arg(format!("--duration={}s", seconds.ceil()));
    wrk.arg("--script").arg(root().join("xtask/bench/wrk.lua"));
    if workload.reconnects {
        wrk.arg("--header=Connection: close");
    }
    let url = |path| format!("{}://{}{path}", workload.scheme, server.address);
    wrk.arg(url(workload.path));
    wrk.args([
        "--",
        file_if(bodies == Bodies::Checked),
        file_if(workload.posts),
        &workload.spread.to_string(),
    ]);

    if let Some(path) = workload.prelude {
        output(Command::new("curl").args(["--fail", "--silent"]).args([path; 8].map(url)))?;
    }
    let before = server.cpu_time()?;
    let report = output(&mut wrk)?;
    let cpu = server.cpu_time()? - before;
    server.await_rest()?;
    let line = report
        .lines()
        .find_map(|line| line.strip_prefix("result"))
        .context("wrk gave no result")?;
    let numbers: Vec<f64> = line.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    let [requests, duration, failed, p50, p99] = numbers[..] else { bail!("wrk gave {line}") };
    ensure!(
        failed == 0.0 && requests > 0.0,
        "{}: {failed} of {requests} requests failed\n{report}",
        workload.title
    );
    Ok(Sample { requests, rate: requests / duration * 1e6, p50, p99, cpu: cpu / requests })
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
