//! A folder with a modules.toml, and the command that a host is started with in it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Guest, Host, Kind};

pub struct Site {
    folder: TempDir,
    pub(super) arguments: Vec<String>,
    variables: Vec<(String, String)>,
    /// Shell commands to run first, such as `ulimit`.
    preamble: String,
}

pub fn entry(route: &str, module: &str, keys: &str) -> String {
    format!("[[module]]\nroute = \"{route}\"\nmodule = \"{module}\"\n{keys}\n")
}

/// Gives a guest the folder `data`, which every site has.
pub const VOLUME: &str = "volumes = { \"/\" = \"data\" }\n";

pub const TOKEN: &str = "a token for the tests";

impl Site {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("data")).unwrap();
        Self { folder, arguments: Vec::new(), variables: Vec::new(), preamble: String::new() }
    }

    /// A site with `guest.wat` on `/...`.
    pub fn of(guest: &Guest, keys: &str) -> Self {
        Self::new().guest("/...", "guest.wat", guest, keys)
    }

    /// Adds a route, whose module is named for its first segment: `/a/...` has `a.wat`.
    pub fn route(self, route: &str, guest: &Guest, keys: &str) -> Self {
        let module = format!("{}.wat", route.split('/').nth(1).unwrap());
        self.guest(route, &module, guest, keys)
    }

    fn guest(self, route: &str, module: &str, guest: &Guest, keys: &str) -> Self {
        let (content, own_keys) = guest.file();
        let site = self.file(module, content).config(&entry(route, module, &(own_keys + keys)));
        if Kind::current() == Kind::Module { site } else { site.sharing_code() }
    }

    /// Uses the compile cache of all tests, so that a large module is compiled once.
    pub fn sharing_code(self) -> Self {
        self.env("DAYFLY_CACHE_DIR", env!("CARGO_TARGET_TMPDIR"))
    }

    /// Appends to modules.toml.
    pub fn config(self, text: &str) -> Self {
        let so_far = fs::read_to_string(self.path("modules.toml")).unwrap_or_default();
        self.file("modules.toml", format!("{so_far}{text}\n"))
    }

    pub fn server(self, keys: &str) -> Self {
        self.config(&format!("[server]\n{keys}"))
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|argument| argument.to_string()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Turns the admin API on.
    pub fn with_admin(self) -> Self {
        self.args(&["--admin-listen", "127.0.0.1:0"]).env("DAYFLY_ADMIN_TOKEN", TOKEN)
    }

    pub fn preamble(mut self, shell: &str) -> Self {
        self.preamble = format!("{shell} && ");
        self
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `dayfly` in this folder, with this site's variables but not its arguments.
    pub fn command(&self) -> Command {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("{}exec \"$@\"", self.preamble),
            "sh",
            env!("CARGO_BIN_EXE_dayfly"),
        ]);
        command.current_dir(self.folder.path()).env_remove("RUST_LOG");
        command.env("XDG_CACHE_HOME", self.path("cache")).envs(self.variables.clone());
        command
    }

    /// Runs a command that ends by itself. Returns whether it succeeded, and all that it printed.
    pub fn run(&self, arguments: &[&str]) -> (bool, String) {
        let output = self.command().args(arguments).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.success(), printed)
    }

    pub fn start(self) -> Host {
        Host::start(self)
    }

    /// What a host prints that refuses to start.
    pub fn refusal(self) -> String {
        let mut host = Host::spawn(self);
        assert_eq!(host.wait_up_to(super::BUILDING).code(), Some(1), "{}", host.log());
        host.log()
    }
}
