//! Follows the manual as a reader would, in an empty folder and on other ports.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use super::{BUILDING, Request, Site, within};

/// Each fenced block's language and content.
pub fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

/// The text under a heading of the second level.
pub fn section<'a>(page: &'a str, heading: &str) -> &'a str {
    page.split_once(&format!("\n## {heading}\n")).unwrap().1.split("\n## ").next().unwrap()
}

pub struct Reader {
    site: Site,
    folder: PathBuf,
    /// What stand in for the ports 3000 and 3001.
    addresses: [SocketAddr; 2],
    /// The PATH.
    tools: Vec<PathBuf>,
    server: Option<Child>,
}

impl Reader {
    pub fn new() -> Self {
        let (site, ports) =
            (Site::new(), [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()));
        let installed = std::env::var_os("DAYFLY_INSTALLED")
            .map_or(env!("CARGO_BIN_EXE_dayfly").into(), PathBuf::from);
        let (folder, mut tools) = (site.path("data"), vec![installed.with_file_name("")]);
        tools.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
        Self {
            site,
            folder,
            addresses: ports.map(|port| port.local_addr().unwrap()),
            tools,
            server: None,
        }
    }

    /// Puts a folder on the PATH.
    pub fn with_tools(mut self, folder: PathBuf) -> Self {
        self.tools.insert(1, folder);
        self
    }

    /// Has the `dayfly` in this folder, and no Rust.
    pub fn having_installed(mut self, folder: PathBuf) -> Self {
        self.tools[0] = folder;
        self.tools.retain(|folder| !folder.join("cargo").exists());
        self.take("! command -v cargo && ! command -v rustc");
        self
    }

    /// In a `console` block a line after `$` is run, and must print the lines below it, in which
    /// `…` stands for any text. An `sh` block is left running. Any other block is saved as the file
    /// that its first line names.
    pub fn follow(&mut self, text: &str) -> &mut Self {
        let [public, admin] = self.addresses.map(|address| format!(":{}", address.port()));
        let text = text.replace(":3000", "\0").replace(":3001", &admin).replace('\0', &public);
        for (language, block) in blocks(&text) {
            match language {
                "sh" => self.serve(block.trim()),
                "console" => {
                    format!("\n{block}").split("\n$ ").skip(1).for_each(|step| self.take(step))
                }
                _ => self
                    .write(block.lines().next().unwrap().split_whitespace().nth(1).unwrap(), block),
            }
        }
        self
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::create_dir_all(self.folder.join(name).with_file_name("")).unwrap();
        fs::write(self.folder.join(name), content).unwrap();
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.addresses[0], method, path)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.site.path("log")).unwrap_or_default()
    }

    fn serve(&mut self, line: &str) {
        self.stop();
        let mut command = self.shell(&format!("exec {line} -l {}", self.addresses[0]));
        self.server =
            Some(command.stdout(File::create(self.site.path("log")).unwrap()).spawn().unwrap());
        within(BUILDING, "the host", || {
            let has_ended = self.server.as_mut().unwrap().try_wait().unwrap().is_some();
            assert!(!has_ended && !self.log().contains("the build failed"));
            TcpStream::connect(self.addresses[0]).is_ok()
        });
    }

    fn take(&mut self, step: &str) {
        let (line, expected) = step.split_once('\n').unwrap_or((step, ""));
        if let Some(name) = line.strip_prefix("cd ") {
            return self.folder.push(name);
        }
        // A save takes a moment to go live.
        within(BUILDING, &format!("{line:?} to print {expected:?}"), || {
            let output = self.shell(line).output().unwrap();
            let printed = String::from_utf8_lossy(&output.stdout);
            let mut parts = expected.trim().split('…');
            let matches = parts.try_fold(&*printed, |rest, part| Some(rest.split_once(part)?.1));
            let may_wait = line.starts_with("curl") && !self.log().contains("ERROR");
            assert!(
                output.status.success() && (matches.is_some() || may_wait),
                "{line}:\n{printed}"
            );
            matches.is_some() || {
                std::thread::sleep(Duration::from_millis(200));
                false
            }
        });
    }

    fn shell(&self, line: &str) -> Command {
        let (mut command, tools) = (Command::new("sh"), std::env::join_paths(&self.tools).unwrap());
        command.args(["-c", &format!("PATH={tools:?}; exec 2>&1; {line}")]);
        command.current_dir(&self.folder).env("DAYFLY_CACHE_DIR", env!("CARGO_TARGET_TMPDIR"));
        command.env_remove("CARGO_TARGET_DIR").env_remove("PYTHONPATH");
        command
    }

    fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = server.kill();
            let _ = server.wait();
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.stop();
        if std::thread::panicking() {
            eprintln!("The host's log:\n{:.6000}", self.log());
        }
    }
}
