//! Help, version, completions and colour.

use crate::support::outside::shell;
use crate::support::{Site, assert_mentions};

#[test]
fn help_has_examples_and_the_version_is_the_packages() {
    let site = Site::new();
    assert_mentions(&site.run(&["--help"]).1, &["Examples:", "dayfly dev"]);
    assert_eq!(site.run(&["--version"]).1, format!("dayfly {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn bash_completes_subcommands_and_flags() {
    let site = Site::new();
    site.write("script", site.run(&["completions", "bash"]).1);
    let complete = |words: &str, index| {
        let call = format!(
            "COMP_WORDS=({words}); COMP_CWORD={index}; _dayfly dayfly ${{COMP_WORDS[{index}]}} dayfly"
        );
        shell(&site, &format!("bash -c '. ./script; {call}; echo ${{COMPREPLY[@]}}'"))
    };
    assert_eq!(
        [complete("dayfly rollb", 1), complete("dayfly deploy --che", 2)],
        ["rollback\n", "--check\n"]
    );
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs `script`, for a terminal; run `cargo xtask interop`"]
fn colour_is_for_terminals_that_want_it() {
    let (site, dayfly) = (Site::new(), env!("CARGO_BIN_EXE_dayfly"));
    let on_terminal = |no_color| {
        shell(&site, &format!("NO_COLOR={no_color} script -qc '{dayfly} check' /dev/null"))
    };
    let outputs =
        [on_terminal(""), on_terminal("1"), site.run(&["check"]).1 + &site.run(&["--help"]).1];
    assert_eq!(
        outputs.map(|output| (output.contains("error:"), output.contains('\x1b'))),
        [(true, true), (true, false), (true, false)]
    );
}
