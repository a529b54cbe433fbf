//! The commands of the servers from outside the project. Each takes its address as a last argument.

use std::process::Command;

use anyhow::Result;
use xtask::{outside, run};

use super::folder;

const TUNING: &str =
    "pooling-memory-keep-resident=4194304,pooling-table-keep-resident=65536,pooling-pagemap-scan=y";

pub fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| word.to_string()).collect()
}

pub fn wasmtime(version: &str, is_tuned: bool, file: &str) -> Result<Vec<String>> {
    let program = outside::wasmtime(version)?.display().to_string();
    let tuning: &[&str] = if is_tuned { &["-O", TUNING] } else { &[] };
    Ok(words(&[&[&program, "serve", "-Scli"], tuning, &[file, "--addr"]].concat()))
}

/// It serves the app of `projects::python`.
pub fn gunicorn() -> Result<Vec<String>> {
    let places = [
        outside::pypi("gunicorn", "27.0.1")?,
        outside::pypi("flask", "3.1.3")?,
        folder().join("python/app"),
    ];
    let path = format!("PYTHONPATH={}", std::env::join_paths(places)?.display());
    Ok(words(&["env", &path, "python3", "-B", "-m", "gunicorn", "app:app", "--bind"]))
}

pub fn nginx() -> Vec<String> {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path nginx;"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; sendfile on; \
         tcp_nopush on; keepalive_requests 1000000; {} server {{ listen $0; root bodies; }} }}",
        folders.concat()
    );
    words(&[
        "sh",
        "-c",
        &format!("echo \"{config}\" > nginx.conf; exec nginx -e stderr -p . -c nginx.conf"),
    ])
}

pub fn redis() -> Vec<String> {
    words(&["sh", "-c", "exec redis-server --save '' --bind 127.0.0.1 --port ${0#*:}"])
}

/// Its folder is outside the project, where the user that it runs as can reach it.
pub fn postgres() -> Result<Vec<String>> {
    let data = std::env::temp_dir().join("dayfly-bench-postgres");
    let _ = std::fs::remove_dir_all(&data);
    std::fs::create_dir(&data)?;
    Ok([xtask::root().join("xtask/postgres.sh"), data]
        .map(|path| path.display().to_string())
        .into())
}

/// Writes cert.pem and key.pem.
pub fn make_certificate() -> Result<()> {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem";
    run(Command::new("openssl").args(arguments.split(' ')).current_dir(folder()))
}
