//! A JavaScript project.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;

use crate::support::manual::Reader;
use crate::support::{Site, Upstream, assert_mentions, eventually, noise, respond};

/// Handlers to add to those of a new project.
const MORE: &str = r#"
let count = 0;
app.get("/fresh", (c) => c.json([++count, Math.random(), crypto.getRandomValues(new Uint32Array(2)).join()]));
app.post("/echo", (c) => new Response(c.req.raw.body));
app.get("/crash", () => { throw new Error("<on purpose>"); });
app.get("/later", (c) => {
  c.executionCtx.waitUntil(new Promise((done) => setTimeout(done, 300)).then(() => console.log("done later")));
  return c.text("now");
});
"#;

#[test]
#[ignore = "needs Node.js and curl; run `cargo xtask interop`"]
fn under_dev_a_saved_app_has_variables_fetch_randomness_and_a_crash_page() {
    let upstream = Upstream::start(|_| respond(203, "", ""));
    let local =
        |text: &str| text.replace("https://example.com", &upstream.url).replace("{name}", "app");
    let source = local(include_str!("../host/template/javascript/src/app.js"));
    let config = local(include_str!("../host/template/javascript/modules.toml"));
    let mut reader = Reader::new();
    reader.follow("```console\n$ dayfly new app --language js\n$ cd app```");
    reader.write("modules.toml", &config.replace("\"Hello\"", "\"Grüß dich\""));

    reader.write("src/app.js", &format!("{source}console.log(Math.random());"));
    reader.follow(
        "```console\n$ ! dayfly build\nThe app used wasi:random/random while it was being built```",
    );
    reader.write("src/app.js", &source);
    reader.follow("```sh\ndayfly dev```");
    reader.write("src/app.js", &(source + MORE));
    reader.follow("```console\n$ curl -s localhost:3000/fresh\n[1,```");

    let get = |path| reader.request("GET", path).send();
    assert_eq!(get("/hello/Zo%C3%AB").text(), "Grüß dich, Zoë!\n");
    assert_eq!(get("/example").text(), "example.com answered 203\n");
    let draws: Vec<(u32, serde_json::Value, String)> =
        (0..10).map(|_| serde_json::from_slice(&get("/fresh").body).unwrap()).collect();
    let distinct = |of: fn(&(u32, serde_json::Value, String)) -> String| {
        draws.iter().map(of).collect::<HashSet<_>>().len()
    };
    assert_eq!(
        [distinct(|d| d.0.to_string()), distinct(|d| d.1.to_string()), distinct(|d| d.2.clone())],
        [1, 10, 10]
    );
    assert!(reader.request("POST", "/echo").body(noise(3 << 20)).send().body == noise(3 << 20));
    assert_mentions(get("/crash").text(), &["<h1>500", "Error: &lt;on purpose&gt;", "main.js:"]);
    assert_eq!(get("/later").text(), "now");
    eventually("the work after the response", || reader.log().contains("stdout: done later"));
}

#[test]
fn a_missing_or_old_node_is_explained() {
    let site = Site::new().preamble("PATH=$PWD/bin");
    assert!(site.run(&["new", "app", "--language", "javascript"]).0);
    for command in ["build", "dev"] {
        let (succeeded, printed) = site.run(&[command, "-c", "app/modules.toml"]);
        assert!(
            !succeeded && printed.contains("node is not on the PATH\n  help: install"),
            "{printed}"
        );
    }
    for tool in ["bin/node", "bin/npm"] {
        site.write(tool, "#!/bin/sh\necho v18.19.0");
        std::fs::set_permissions(site.path(tool), PermissionsExt::from_mode(0o755)).unwrap();
    }
    assert_mentions(&site.run(&["build", "-c", "app/modules.toml"]).1, &["v18.19.0 is too old"]);
}
