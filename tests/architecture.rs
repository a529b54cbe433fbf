//! The host's modules use each other as ARCHITECTURE.md says.

use std::fs;
use std::path::Path;

fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(files) => files.map(|file| source(&file.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap(),
    }
}

fn source_of(module: &str) -> String {
    source(&xtask::root().join("host/src").join(module))
}

#[test]
fn each_module_uses_only_those_that_are_listed_after_it() {
    let page = include_str!("../ARCHITECTURE.md").split_once("## Modules").unwrap().1;
    let rows = page.lines().filter_map(|row| row.strip_prefix("| `")?.split(" |").next());
    let order: Vec<_> =
        rows.flat_map(|cell| cell.split(", ")).map(|n| n.trim_matches('`')).collect();
    let declared =
        include_str!("../host/src/lib.rs").lines().filter(|line| line.starts_with("mod "));
    assert_eq!(order.len(), declared.count());
    for (index, module) in order.iter().enumerate() {
        let source = source_of(module);
        let paths = source.split("crate::").skip(1).map(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split('}').next().unwrap(),
            None => rest.split(|c: char| !c.is_alphanumeric()).next().unwrap(),
        });
        for used in paths.flat_map(|names| names.split(", ")) {
            assert!(!order[..index].contains(&used), "`{module}` uses `{used}`");
        }
        assert!(*module == "sandbox" || !source.contains("wasmtime::"), "`{module}` uses Wasmtime");
    }
}
