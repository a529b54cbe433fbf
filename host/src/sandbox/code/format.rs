//! Tells what kind of file was given as a module.

use std::borrow::Cow;

use crate::config::text;
use crate::report::Problem;

const BUILD: &str = "build it for WASI preview 1, as `cargo build --target wasm32-wasip1` does";

/// Returns a core module in the binary format, translating the text format.
pub fn to_binary(bytes: &[u8]) -> Result<Cow<'_, [u8]>, Problem> {
    let binary = if bytes.starts_with(b"\0asm") { bytes.into() } else { from_text(bytes)?.into() };
    match &binary as &Cow<[u8]> {
        binary if binary.get(6..8) == Some(&[1, 0]) => Err(component()),
        _ => Ok(binary),
    }
}

fn from_text(bytes: &[u8]) -> Result<Vec<u8>, Problem> {
    if bytes.is_empty() {
        return Err(Problem::error("the file is empty").help(BUILD));
    }
    let text = text::decode(bytes).unwrap_or_default();
    let start = text.trim_start();
    if start.starts_with("(component") {
        return Err(component());
    }
    if start.starts_with("version https://git-lfs") {
        return Err(Problem::error("the file is a Git LFS pointer").help("run `git lfs pull`"));
    }
    if !start.starts_with(['(', ';']) {
        return Err(Problem::error("the file is not WebAssembly, binary or text").help(BUILD));
    }
    wat::parse_str(&text).map_err(|error| {
        // The first two lines have the cause and the place; the rest quotes the source.
        let error = error.to_string();
        let brief: Vec<_> = error.lines().take(2).map(str::trim).collect();
        let brief = brief.join(" ").replace("--> <anon>:", "at ");
        Problem::error(format!("not valid WebAssembly text: {brief:.200}"))
    })
}

fn component() -> Problem {
    Problem::error("the file is a component, not a core module").help(BUILD)
}
