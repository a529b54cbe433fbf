//! `cargo xtask bench`: docs/performance.md has the method.

mod server;

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use server::Server;
use xtask::{build_release, guests, output, root};

const ROUNDS: usize = 5;
const TUNING: &str =
    "pooling-memory-keep-resident=4194304,pooling-table-keep-resident=65536,pooling-pagemap-scan=y";

pub fn run() -> Result<()> {
    let folder = root().join("target/bench");
    fs::create_dir_all(&folder)?;
    let plain = guests::build("plain", guests::TARGET)?;
    let peer = guests::build("bench-peer", "wasm32-wasip2")?.with_file_name("bench_peer.wasm");
    let config = folder.join("modules.toml");
    fs::write(&config, format!("[[module]]\nroute = \"/...\"\nmodule = {plain:?}\n"))?;

    let text = |path: &Path| path.display().to_string();
    let (dayfly, wasmtime) = (text(&build_release("dayfly")?), text(&xtask::outside::wasmtime()?));
    let servers = [
        ("Dayfly", Server::start(&[&dayfly, "-c", &text(&config), "-l"])?),
        (
            "wasmtime serve, tuned",
            Server::start(&[&wasmtime, "serve", "-Scli", "-O", TUNING, &text(&peer), "--addr"])?,
        ),
    ];
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for ((_, server), rates) in servers.iter().zip(&mut rates) {
            rates.push(rate(server)?);
        }
    }
    let medians = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    });
    for ((name, _), median) in servers.iter().zip(medians) {
        println!("{name:24}{median:8.0} requests/s");
    }
    println!("ratio {:.2}", medians[0] / medians[1]);
    Ok(())
}

fn rate(server: &Server) -> Result<f64> {
    let url = format!("http://{}/world", server.address);
    let report =
        output(Command::new("taskset").args(["-c", "1", "wrk", "-t1", "-c16", "-d3s", &url]))?;
    ensure!(
        !report.contains("Non-2xx") && !report.contains("errors"),
        "requests failed:\n{report}"
    );
    let rate = report.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
    Ok(rate.context("wrk gave no rate")?.trim().parse()?)
}
