//! The Dayfly host: serves WebAssembly modules over HTTP, with a fresh instance per request.
//!
//! The product is the `dayfly` command; this library only gives its entry point.
//! ARCHITECTURE.md has the map.

mod admin;
mod bundle;
mod canary;
mod chance;
mod cli;
mod config;
mod deploy;
mod digest;
mod file;
mod gateway;
mod headers;
mod loader;
mod log;
mod machine;
mod metrics;
mod private;
mod project;
mod quota;
mod registry;
mod report;
mod routes;
mod sandbox;
mod schedule;
mod server;
mod services;
mod strings;
mod table;
mod tls;
mod trace;
mod watch;

pub use cli::main;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0xDA7F);
    proptest::test_runner::Config {
        cases: 1024,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
