//! `protocol = "scgi"`.

use std::collections::BTreeMap;

use crate::support::{Guest, Host, Site, assert_mentions, noise};

const SCGI: &str = "protocol = 'scgi'\n";

#[test]
fn the_variables_come_in_a_netstring_before_the_body() {
    let keys = format!("{SCGI}environment = {{ KEY = 'secret', HTTP_X_ROLE = 'fixed' }}");
    let host = Site::new().route("/app/...", &Guest::ok().echo(), &keys).start();
    let request = host.request("POST", "/app/caf%C3%A9?a=b=c").header("X-Role", "admin");
    let reply = request.header("Authorization", "Basic eA==").body(noise(300_000)).send();

    let colon = reply.body.iter().position(|byte| *byte == b':').unwrap();
    let length: usize = str::from_utf8(&reply.body[..colon]).unwrap().parse().unwrap();
    let (fields, rest) = reply.body[colon + 1..].split_at(length);
    assert!(rest == [&b","[..], &noise(300_000)].concat());
    let fields: Vec<_> = str::from_utf8(fields).unwrap().split_terminator('\0').collect();
    assert_eq!(fields[..4], ["CONTENT_LENGTH", "300000", "SCGI", "1"]);
    let variables: BTreeMap<_, _> = fields.chunks(2).map(|pair| (pair[0], pair[1])).collect();
    assert_eq!(variables.len() * 2, fields.len());
    let names =
        ["SCRIPT_NAME", "PATH_INFO", "QUERY_STRING", "HTTP_X_ROLE", "KEY", "HTTP_AUTHORIZATION"];
    assert_eq!(
        names.map(|name| variables.get(name).copied()),
        [Some("/app"), Some("/café"), Some("a=b=c"), Some("fixed"), None, None]
    );
}

#[test]
fn the_environment_and_the_arguments_hold_nothing_of_the_request() {
    let guest = Guest::ok().print_environment().print_arguments();
    let host = Host::of(&guest, &format!("{SCGI}environment = {{ MODE = 'live' }}"));
    assert_eq!(host.get("/a?b").strings(), ["MODE=live", "/..."]);
    let host = Host::of(&guest, &format!("{SCGI}argv = 'run  it'"));
    assert_eq!(host.get("/a?b").strings(), ["run", "it"]);
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let refusal = |keys: &str| Site::of(&Guest::ok(), keys).refusal();
    assert_mentions(
        &refusal(&format!("{SCGI}argv = 'run ${{ARGS}}'")),
        &["`argv` cannot hold", "modules.toml:5"],
    );
    assert_mentions(&refusal("protocol = 'fastcgi'"), &[r#"expected "cgi" or "scgi""#]);
}
