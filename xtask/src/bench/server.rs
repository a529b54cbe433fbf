//! A server under test, pinned to the first core.

use std::ffi::OsStr;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

pub struct Server {
    child: Child,
    pub address: SocketAddr,
}

impl Server {
    /// Starts `command` with a free address as its last argument, and waits until it listens.
    pub fn start(command: &[impl AsRef<OsStr>]) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let child = Command::new("taskset")
            .args(["--cpu-list", "0"])
            .args(command)
            .arg(address.to_string())
            .stdout(Stdio::null())
            .spawn()
            .context("cannot run taskset; the benchmark needs Linux")?;
        let mut server = Self { child, address };
        let start = Instant::now();
        while TcpStream::connect(address).is_err() {
            if let Some(status) = server.child.try_wait()? {
                bail!("{:?} ended ({status})", command[0].as_ref());
            }
            ensure!(start.elapsed() < Duration::from_secs(300), "the server did not start");
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
