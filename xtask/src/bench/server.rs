//! A server under test, pinned to its cores.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

pub struct Server {
    child: Child,
    pub address: SocketAddr,
    /// From its launch until its port was open.
    pub start_up: Duration,
}

impl Server {
    pub fn start(command: &[String]) -> Result<Self> {
        Self::start_on("0", command)
    }

    /// Starts `command` with a free address as its last argument, and waits until it listens.
    pub fn start_on(cores: &str, command: &[String]) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let log_path = super::folder().join("servers.log");
        let log = File::options().create(true).append(true).open(&log_path)?;
        let launch = Instant::now();
        let child = Command::new("taskset")
            .args(["--cpu-list", cores])
            .args(command)
            .arg(address.to_string())
            .current_dir(super::folder())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .context("cannot run taskset; the benchmark needs Linux")?;
        let mut server = Self { child, address, start_up: Duration::ZERO };
        while TcpStream::connect(address).is_err() {
            if let Some(status) = server.child.try_wait()? {
                bail!("{} ended ({status}); see {}", command[0], log_path.display());
            }
            ensure!(launch.elapsed() < Duration::from_secs(300), "{} did not start", command[0]);
            std::thread::sleep(Duration::from_millis(2));
        }
        server.start_up = launch.elapsed();
        Ok(server)
    }

    /// The process that answers: its own, or its one worker.
    fn worker(&self) -> String {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.child.id()));
        let child = children.ok().and_then(|all| Some(all.split_whitespace().next()?.to_owned()));
        child.unwrap_or_else(|| self.child.id().to_string())
    }

    /// User and system time so far, in microseconds.
    pub fn cpu_time(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.worker()))?;
        let after_name = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: Result<f64, _> = after_name.skip(11).take(2).map(str::parse::<f64>).sum();
        // Linux reports 100 ticks a second on every architecture that Wasmtime runs on.
        Ok(ticks? * 10_000.0)
    }

    /// Waits for the requests that a client left behind, so that they slow no other server.
    pub fn await_rest(&self) -> Result<()> {
        for _ in 0..200 {
            let before = self.cpu_time()?;
            std::thread::sleep(Duration::from_millis(30));
            if self.cpu_time()? == before {
                break;
            }
        }
        Ok(())
    }

    /// `VmRSS` or `VmHWM`, in mebibytes.
    pub fn memory(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.worker()))?;
        let line = status.lines().find(|line| line.starts_with(field));
        let kibibytes =
            line.and_then(|line| line.split_whitespace().nth(1)).context("no such field")?;
        Ok(kibibytes.parse::<f64>()? / 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let worker = self.worker();
        let _ = self.child.kill();
        let _ = Command::new("sh").args(["-c", "kill -9 $0", &worker]).output();
        let _ = self.child.wait();
    }
}
