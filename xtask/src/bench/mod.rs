//! `cargo xtask bench`: docs/performance.md has the method.

mod awake;
mod chart;
mod load;
mod peers;
mod projects;
mod report;
mod scaling;
mod server;
mod workload;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use load::Bodies;
use report::Row;
use server::Server;
use workload::Workload;
use xtask::{outside, root};

/// Many short rounds, so that a machine whose speed drifts treats all servers alike.
const ROUNDS: usize = 11;

/// A run of which other machines took more than this share is made again, while spare ones last.
const MOST_STOLEN: f64 = 0.02;
const SPARE_RUNS: usize = 100;

fn folder() -> PathBuf {
    root().join("target/bench")
}

/// With no arguments, measures everything. `--publish` also rewrites the figures in the docs;
/// other arguments choose workloads.
pub fn run(arguments: &[String]) -> Result<()> {
    outside::debian(&["curl", "nginx-light", "openssl", "postgresql", "redis-server", "wrk"])?;
    fs::create_dir_all(folder())?;
    fs::write(folder().join("servers.log"), "")?;
    let redis = Server::start_on("1", &peers::redis())?;
    let postgres = Server::start_on("1", &peers::postgres()?)?;
    let workloads = workload::prepare(redis.address, postgres.address)?;
    let _awake = awake::Awake::start()?;
    let find = |key: &str| {
        let keys = || workloads.iter().map(|workload| workload.key).collect::<Vec<_>>().join(" ");
        let found = workloads.iter().find(|workload| workload.key == key);
        found.with_context(|| format!("no workload {key}; there are: {}", keys()))
    };
    let publishing = arguments == ["--publish"];
    if !publishing && !arguments.is_empty() {
        let chosen = arguments.iter().map(|key| find(key).cloned());
        let rows = measure(&chosen.collect::<Result<Vec<_>>>()?)?;
        println!("{}\n{}", report::rates(&rows), report::ratios(&rows));
        return Ok(());
    }

    let before = report::cpu_times()?;
    let rows = measure(&workloads)?;
    let rates = [report::machine(before)?, report::rates(&rows), report::ratios(&rows)].join("\n");
    println!("{rates}");
    if publishing {
        report::publish("docs/performance.md", "rates", &rates)?;
        report::publish("README.md", "headline", &report::headline(&rows).context("no rates")?)?;
        fs::write(root().join("docs/performance.svg"), chart::draw(&rows))?;
    }

    eprintln!("Measuring start-up, memory and large transfers");
    let scaling = [
        scaling::snapshots(find("flask")?)?,
        scaling::endurance(find("plain")?, 1e6)?,
        scaling::endurance(find("hono")?, 1e5)?,
        scaling::many_modules(find("plain")?)?,
        scaling::transfers(find("large")?, find("echo")?)?,
    ]
    .join("\n");
    println!("{scaling}");
    if publishing {
        report::publish("docs/performance.md", "scaling", &scaling)?;
    }
    Ok(())
}

fn measure(workloads: &[Workload]) -> Result<Vec<Row>> {
    let mut runs = Vec::new();
    for workload in workloads {
        eprintln!("Starting and checking: {}", workload.title);
        // The first start fills the compile cache, so that the compiler is not in the peak memory.
        drop(Server::start_on("0,1", &workload.command)?);
        let server = Server::start_on(workload.cores, &workload.command)?;
        // wrk takes about a second to hand one large body to Lua.
        let seconds = if workload.key == "large" { 6 } else { workload.seconds() };
        load::run(workload, &server, seconds, Bodies::Checked)?;
        runs.push((workload, server, Vec::new()));
    }
    let mut spare_runs = SPARE_RUNS;
    for round in 1..=ROUNDS {
        eprintln!("Round {round} of {ROUNDS}");
        for (workload, server, samples) in &mut runs {
            samples.push(sample(workload, server, &mut spare_runs)?);
        }
        // So that no server always follows the same one.
        runs.reverse();
    }
    runs.sort_by_key(|(run, ..)| workloads.iter().position(|workload| workload.key == run.key));
    let row = |(workload, server, samples): (&Workload, Server, _)| {
        Ok(Row { workload: workload.clone(), samples, peak_memory: server.memory("VmHWM")? })
    };
    runs.into_iter().map(row).collect()
}

fn sample(workload: &Workload, server: &Server, spare_runs: &mut usize) -> Result<load::Sample> {
    loop {
        let before = report::cpu_times()?;
        let sample = load::run(workload, server, workload.seconds(), Bodies::Unchecked)?;
        if *spare_runs == 0 || report::stolen_since(before)? <= MOST_STOLEN {
            return Ok(sample);
        }
        *spare_runs -= 1;
    }
}

/// A whole number with commas.
fn thousands(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", thousands((large / 1000) as f64), large % 1000),
    }
}
