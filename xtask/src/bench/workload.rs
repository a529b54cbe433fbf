//! What is measured: each server, what it is asked, and what it must answer.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xtask::{build_release, guests, output, outside, root, run};

use super::folder;

const TUNING: &str =
    "pooling-memory-keep-resident=4194304,pooling-table-keep-resident=65536,pooling-pagemap-scan=y";
pub const MIB: usize = 1 << 20;
const ROUTES: usize = 1000;

#[derive(Clone)]
pub struct Workload {
    /// For the command line, and for the ratios.
    pub key: &'static str,
    pub title: &'static str,
    pub command: Vec<String>,
    pub path: &'static str,
    /// A file in the benchmark's folder that has the body of every response.
    pub expected: &'static str,
    /// Whether that file is also posted.
    pub posts: bool,
    pub connections: usize,
    /// How many routes the requests take turns on.
    pub spread: usize,
}

/// Builds the servers and guests, and writes all files that they need.
pub fn prepare() -> Result<Vec<Workload>> {
    write_bodies()?;
    let text = |path: &Path| path.display().to_string();
    let words = |words: &[&str]| words.iter().map(|word| word.to_string()).collect::<Vec<_>>();
    let (host, floor) = (text(&build_release("dayfly")?), text(&build_release("bench-floor")?));
    let [wasmtime, later] = ["48.0.2", "49.0.4"].map(outside::wasmtime);
    let (wasmtime, later, hono) = (text(&wasmtime?), text(&later?), text(&hono()?));
    let peer =
        text(&guests::build("bench-peer", "wasm32-wasip2")?.with_file_name("bench_peer.wasm"));

    let dayfly = |name: &str, config: String| -> Result<Vec<String>> {
        let file = format!("{name}.toml");
        fs::write(folder().join(&file), config)?;
        Ok(words(&[&host, "--cache-dir", "cache", "-c", &file, "-l"]))
    };
    let guest = |package, keys| {
        dayfly(package, entry("/...", &guests::build(package, guests::TARGET)?, keys))
    };
    let files = guest("files", r#"volumes = { "/" = { path = "bodies", read_only = true } }"#)?;
    let app = guest("bench-app", "")?;
    let many = dayfly("routes", many_routes()?)?;
    let warmed = dayfly(
        "warmed",
        entry("/...", &guests::build("bench-app", guests::TARGET)?, "snapshot = true"),
    )?;
    let python = |file| words(&[&host, "--cache-dir", "cache", "-c", file, "-l"]);
    let gunicorn = python_project(&host)?;

    let hello = |key, title, command| Workload {
        key,
        title,
        command,
        path: "/world",
        expected: "bodies/plain",
        posts: false,
        connections: 16,
        spread: 1,
    };
    let tuned = |wasmtime, file| words(&[wasmtime, "serve", "-Scli", "-O", TUNING, file, "--addr"]);
    let component = |name, file: &str| dayfly(name, entry("/...", Path::new(file), ""));
    let greeting = |key, title, command| Workload {
        path: "/hello/world",
        expected: "bodies/greeting",
        ..hello(key, title, command)
    };
    let plain = hello("plain", "Plain hello", guest("plain", "")?);
    Ok(vec![
        hello("floor", "Bare hyper, no WebAssembly", words(&[&floor])),
        hello(
            "default",
            "wasmtime serve, default",
            words(&[&wasmtime, "serve", "-Scli", &peer, "--addr"]),
        ),
        hello("tuned", "wasmtime serve, tuned", tuned(&wasmtime, &peer)),
        hello("later", "wasmtime serve 49, tuned", tuned(&later, &peer)),
        hello("component", "Rust component", component("component", &peer)?),
        greeting("hono-tuned", "Hono, wasmtime serve, tuned", tuned(&wasmtime, &hono)),
        greeting("hono-later", "Hono, wasmtime serve 49, tuned", tuned(&later, &hono)),
        greeting("hono", "Hono", component("hono", &hono)?),
        plain.clone(),
        Workload { expected: "bodies/sdk", ..hello("sdk", "SDK hello", guest("hello", "")?) },
        Workload {
            path: "/orders/42",
            expected: "bodies/app",
            ..hello("app", "SDK app, 50 routes", app.clone())
        },
        Workload {
            path: "/orders/42",
            expected: "bodies/app",
            ..hello("warmed", "SDK app, from a snapshot", warmed)
        },
        Workload {
            path: "/archive/42",
            expected: "bodies/app",
            ..hello("regex", "SDK app, a compiled regex", app)
        },
        Workload { path: "/r500/world", ..hello("hot", "1,000 routes, one of them", many.clone()) },
        Workload { spread: ROUTES, ..hello("spread", "1,000 routes, all in turn", many) },
        Workload {
            connections: 1000,
            ..hello("crowd", "Plain hello, 1,000 connections", plain.command)
        },
        Workload {
            path: "/small",
            expected: "bodies/small",
            ..hello("small", "4 KiB file", files.clone())
        },
        Workload {
            path: "/100",
            expected: "bodies/100",
            connections: 1,
            ..hello("large", "100 MiB file, 1 connection", files)
        },
        Workload {
            path: "/",
            expected: "bodies/1",
            posts: true,
            ..hello("echo", "1 MiB echo", guest("echo", "max_body = '100MiB'")?)
        },
        hello("wsgi", "WSGI hello", python("python/wsgi.toml")),
        greeting("gunicorn", "Flask, native gunicorn", gunicorn),
        greeting("flask", "Flask", python("python/modules.toml")),
    ])
}

/// What a new JavaScript project builds.
fn hono() -> Result<PathBuf> {
    let (project, kept) = (guests::javascript_project("bench")?, folder().join("hono.wasm"));
    // No two builds are equal, and each would have to be compiled.
    let mut newer = Command::new("find");
    let is_stale = !kept.exists()
        || !output(newer.arg(root().join("host/template/javascript")).arg("-newer").arg(&kept))?
            .is_empty();
    if is_stale {
        run(Command::new("npm").args(["run", "--silent", "build"]).current_dir(&project))?;
        fs::rename(project.join("dist/bench.wasm"), &kept)?;
    }
    Ok(kept)
}

/// Builds a new Python project, and returns the command with which gunicorn serves its app.
fn python_project(host: &str) -> Result<Vec<String>> {
    let project = folder().join("python");
    run(Command::new("cp").arg("-R").arg(root().join("host/template/python/.")).arg(&project))?;
    fs::copy(root().join("xtask/bench/hello.py"), project.join("app/hello.py"))?;
    let config = fs::read_to_string(project.join("modules.toml"))?;
    fs::write(project.join("wsgi.toml"), config.replace("app:app", "hello:app"))?;
    run(Command::new(host).args(["build", "--cache-dir", "../cache"]).current_dir(&project))?;

    let places = [
        outside::pypi("gunicorn", "27.0.1")?,
        outside::pypi("flask", "3.1.3")?,
        project.join("app"),
    ];
    let path = format!("PYTHONPATH={}", std::env::join_paths(places)?.display());
    Ok(["env", &path, "python3", "-B", "-m", "gunicorn", "app:app", "--bind"]
        .map(String::from)
        .into())
}

fn entry(route: &str, module: &Path, keys: &str) -> String {
    format!("[[module]]\nroute = \"{route}\"\nmodule = {module:?}\n{keys}\n")
}

fn write_bodies() -> Result<()> {
    let bodies = folder().join("bodies");
    fs::create_dir_all(&bodies)?;
    fs::write(bodies.join("plain"), "Hello from /world\n")?;
    fs::write(bodies.join("greeting"), "Hello, world!\n")?;
    fs::write(bodies.join("sdk"), "Hello, world!")?;
    fs::write(bodies.join("app"), r#"{"id":42,"items":["tea","milk"],"user":"guest"}"#)?;
    // A period that no buffer size divides, so that a misplaced piece shows.
    let period: Vec<u8> = (0..251).collect();
    for (name, size) in [("small", 4096), ("1", MIB), ("10", 10 * MIB), ("100", 100 * MIB)] {
        let file = bodies.join(name);
        if !fs::metadata(&file).is_ok_and(|file| file.len() == size as u64) {
            fs::write(file, &period.repeat(size / 251 + 1)[..size])?;
        }
    }
    Ok(())
}

/// A hundred copies of the plain example, each made distinct by a custom section.
fn many_routes() -> Result<String> {
    let plain = fs::read(guests::build("plain", guests::TARGET)?)?;
    let module = |route: usize| folder().join(format!("copies/{}.wasm", route % 100));
    fs::create_dir_all(folder().join("copies"))?;
    for copy in 0..100 {
        fs::write(module(copy), [&plain[..], &[0, 3, 1, b'n', copy as u8]].concat())?;
    }
    let mut config = String::new();
    for route in 0..ROUTES {
        write!(config, "{}", entry(&format!("/r{route}/..."), &module(route), ""))?;
    }
    Ok(config)
}

impl Workload {
    /// Longer where opening the connections, or the requests cut off at the end, would weigh.
    pub fn seconds(&self) -> u32 {
        if matches!(self.key, "crowd" | "python") { 2 } else { 1 }
    }
}
