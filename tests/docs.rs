//! The manual against the product. Its Rust snippets are doctests of the SDK.

use std::fs;
use std::path::PathBuf;

use crate::support::manual::{Reader, blocks};
use crate::support::{Guest, Site, entry};

fn pages() -> Vec<(PathBuf, String)> {
    let files = ["", "docs", "docs/sdk"]
        .iter()
        .flat_map(|folder| fs::read_dir(xtask::root().join(folder)).unwrap());
    let pages = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn page(name: &str) -> String {
    fs::read_to_string(xtask::root().join(name)).unwrap()
}

#[test]
fn every_configuration_in_the_manual_loads_without_a_warning() {
    let mut checked = 0;
    for (path, text) in pages() {
        let is_config = |block: &str| {
            ["[[module]]", "[server]", "[stores.", "[databases."]
                .iter()
                .any(|mark| block.contains(mark))
        };
        for (_, block) in
            blocks(&text).filter(|(language, block)| *language == "toml" && is_config(block))
        {
            // Whatever the snippet names is made for it, and no registry is called.
            let (mut site, quoted) = (Site::new(), |key| {
                block.split(key).skip(1).map(|rest| rest.split('"').next().unwrap())
            });
            let mut config = block.replace("\"oci:", "\"");
            for name in quoted("module = \"").chain(quoted("from_file = \"")) {
                site = site.file(name.trim_start_matches("oci:"), Guest::ok().wat());
            }
            site = quoted("from_env = \"")
                .fold(site, |site, name| site.env(name, "postgres://127.0.0.1:1"));
            site = ["public/x", "app/x", "www/x", "migrations/x"]
                .iter()
                .fold(site, |site, name| site.file(name, ""));
            if !block.contains("[[module]]") {
                let grants = [
                    ("[stores.notes]", "stores = ['notes']"),
                    ("[databases.app]", "databases = ['app']"),
                ];
                let keys = grants
                    .iter()
                    .find(|(table, _)| block.contains(table))
                    .map_or("", |grant| grant.1);
                (site, config) =
                    (site.file("m.wat", Guest::ok().wat()), config + &entry("/", "m.wat", keys));
            }
            let (succeeded, printed) = site.config(&config).run(&["check"]);
            assert!(
                succeeded && !printed.contains("warning"),
                "{}:\n{block}\n{printed}",
                path.display()
            );
            checked += 1;
        }
    }
    assert!(checked > 10);
}

#[test]
fn the_table_of_limits_has_the_hosts_own_defaults() {
    // A change under [server] draws a warning, so none shows that these are the values in force.
    let manual = page("docs/limits.md");
    let keys = |heading| {
        let section = manual.split_once(heading).unwrap().1.split("\n## ").next().unwrap();
        let rows = section.lines().map(|row| row.split('`').collect::<Vec<_>>());
        let rows = rows.filter(|cells| cells.len() > 4 && cells[0] == "| " && cells[2] == " | ");
        let value = |text: &str| {
            if text.parse::<u32>().is_ok() { text.to_owned() } else { format!("{text:?}") }
        };
        rows.map(|cells| format!("{} = {}\n", cells[1], value(cells[3]))).collect::<String>()
    };
    let host = Site::of(&Guest::ok(), "stores = ['s']\ndatabases = ['d']").start();
    let [module, server, store, database] =
        ["## Module limits", "## Host limits", "## Store limits", "## Database limits"].map(keys);
    let config = format!(
        "{}{module}[server]\n{server}[stores.s]\n{store}[databases.d]\n{database}",
        host.site.read("modules.toml")
    );
    host.site.write("modules.toml", &config);
    host.await_log("reloaded");
    assert!(config.lines().count() > 25 && !host.log().contains("warning"), "{config}");
}

#[test]
fn the_reference_has_every_command_and_flag() {
    let (site, reference) = (Site::new(), page("docs/cli.md"));
    let help = site.run(&["--help"]).1;
    let commands = help.split_once("Commands:\n").unwrap().1.split("\n\n").next().unwrap().lines();
    for command in
        commands.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help")
    {
        assert!(reference.contains(&format!("`dayfly {command}")), "{command}");
        let help = site.run(&[command, "--help"]).1;
        for flag in help.split([' ', '\n', '`', ']']).filter(|word| word.starts_with("--")) {
            assert!(reference.contains(flag), "{flag}");
        }
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for (path, text) in pages() {
        let prose: String = text.split("```").step_by(2).collect();
        let links = prose.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let slug = |heading: &str| {
                heading
                    .trim_start_matches('#')
                    .trim()
                    .to_lowercase()
                    .replace(' ', "-")
                    .replace([',', '`'], "")
            };
            let has_anchor = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|l| l.starts_with('#') && slug(l) == anchor)
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_anchor()),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[test]
#[ignore = "needs curl, and downloads crates; run `cargo xtask interop`"]
fn the_tutorial_works_word_for_word() {
    Reader::new().follow(page("docs/tutorial.md").split_once("## Make a project").unwrap().1);
}
