//! Lays the results out, and writes them into the docs.

use std::fmt::Write;
use std::fs;

use anyhow::{Context, Result};
use xtask::root;

use super::load::{Sample, median};
use super::ratios::Ratios;
use super::thousands;
use super::workload::Workload;

pub struct Row {
    pub workload: Workload,
    pub samples: Vec<Sample>,
    pub peak_memory: f64,
}

impl Row {
    pub fn rate(&self) -> f64 {
        self.median(|sample| sample.rate)
    }

    pub fn rate_range(&self) -> (f64, f64) {
        let rates = self.samples.iter().map(|sample| sample.rate);
        (rates.clone().fold(f64::MAX, f64::min), rates.fold(0.0, f64::max))
    }

    pub fn median(&self, of: fn(&Sample) -> f64) -> f64 {
        median(self.samples.iter().map(of))
    }
}

pub fn find<'a>(rows: &'a [Row], key: &str) -> Option<&'a Row> {
    rows.iter().find(|row| row.workload.key == key)
}

pub fn rates(rows: &[Row]) -> String {
    let mut table = String::from(
        "| Workload | Requests/s | Range | p50 | p99 | CPU a request | Peak memory |\n\
         |---|--:|--:|--:|--:|--:|--:|\n",
    );
    for row in rows {
        let (least, most) = row.rate_range();
        let [rate, least, most] = [row.rate(), least, most].map(thousands);
        let [p50, p99, cpu] =
            [row.median(|s| s.p50), row.median(|s| s.p99), row.median(|s| s.cpu)].map(time);
        let (title, peak) = (row.workload.title, row.peak_memory);
        let _ = writeln!(
            table,
            "| {title} | {rate} | {least}–{most} | {p50} | {p99} | {cpu} | {peak:.0} MiB |"
        );
    }
    table
}

pub fn headline(rows: &[Row], ratios: &Ratios) -> Option<String> {
    let [plain, hono, flask] = ["plain", "hono", "flask"].map(|key| find(rows, key).map(Row::rate));
    let rounded = |rate: f64| thousands((rate / 100.0).round() * 100.0);
    Some(format!(
        "On one core, Dayfly serves a Rust hello guest {} times a second, each time in a fresh\n\
         instance with all limits on. That is {:.1}x a tuned `wasmtime serve`, and {:.0}% of hyper with no\n\
         WebAssembly at all. A Hono app is served {} times a second, and a Flask app {} times.\n",
        rounded(plain?),
        ratios.of_rates("plain", "tuned")?,
        ratios.of_rates("plain", "floor")? * 100.0,
        rounded(hono?),
        rounded(flask?),
    ))
}

/// All CPU time so far, and the part that a hypervisor gave to other machines.
pub fn cpu_times() -> Result<(f64, f64)> {
    let stat = fs::read_to_string("/proc/stat")?;
    let times: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<_, _>>()?;
    Ok((times.iter().sum(), *times.last().context("/proc/stat is empty")?))
}

pub fn stolen_since(before: (f64, f64)) -> Result<f64> {
    let after = cpu_times()?;
    Ok((after.1 - before.1) / (after.0 - before.0))
}

/// `before` is `cpu_times` at the start of the run.
pub fn machine(before: (f64, f64)) -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let kind = if cpus.contains(" hypervisor") { "virtual cores" } else { "cores" };
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!(
        "Measured on {} {kind} of an {}, under Linux {}. Other machines took {:.1}% of their time.\n",
        std::thread::available_parallelism()?,
        model.map_or("unknown CPU", |(_, name)| name.trim()),
        kernel.trim().split('-').next().unwrap_or_default(),
        stolen_since(before)? * 100.0,
    ))
}

/// Replaces what stands between `<!-- NAME -->` and `<!-- end -->` in a file.
pub fn publish(file: &str, name: &str, content: &str) -> Result<()> {
    let (path, mark) = (root().join(file), format!("<!-- {name} -->\n"));
    let text = fs::read_to_string(&path)?;
    let (before, rest) = text.split_once(&mark).with_context(|| format!("{file} has no {mark}"))?;
    let (_, after) =
        rest.split_once("<!-- end -->").with_context(|| format!("{file} does not end {mark}"))?;
    Ok(fs::write(path, format!("{before}{mark}{content}<!-- end -->{after}"))?)
}

fn time(microseconds: f64) -> String {
    match microseconds {
        ..100.0 => format!("{microseconds:.1} µs"),
        ..1000.0 => format!("{microseconds:.0} µs"),
        ..100_000.0 => format!("{:.1} ms", microseconds / 1e3),
        _ => format!("{:.0} ms", microseconds / 1e3),
    }
}
