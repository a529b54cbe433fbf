//! One notes app in each language, on each engine. The apps of an engine share their table.

use serde_json::{Value, json};

use crate::support::outside::{Server, shell};
use crate::support::{Certificate, Guest, Host, Site, assert_mentions, entry, noise};

const GRANTS: &str = "databases = ['notes']\nstores = ['main']\n";

/// Each is built in the folder of its language's name.
fn projects() -> Site {
    let site = Site::new().sharing_code();
    for language in ["javascript", "python"] {
        assert!(site.run(&["new", language, "--language", language]).0);
    }
    shell(&site, "cd javascript; npm install --silent @libsql/client@0.18.0 drizzle-orm@0.45.4");
    site.write("javascript/src/app.js", include_str!("guests/notes/app.js"));
    site.write("python/app/app.py", include_str!("guests/notes/app.py"));
    for config in ["javascript/modules.toml", "python/modules.toml"] {
        let (succeeded, printed) = site.run(&["build", "-c", config]);
        assert!(succeeded, "{printed}");
    }
    site
}

fn keeps_notes(host: &Host) {
    let get =
        |path: String| serde_json::from_slice::<Value>(&host.get(&path).body).unwrap_or_default();
    for language in ["javascript", "python"] {
        assert_eq!(get(format!("/app/{language}/sql")), json!(["SQLITE_CONSTRAINT", 1, 42]));
        let seen = json!([{"a": 1}, [format!("{language}/../é +&")], false, true, 7, null, 403]);
        assert_eq!(get(format!("/app/{language}/store")), seen);
    }
    let languages = ["rust", "javascript", "python"];
    let notes = languages
        .map(|language| json!({"text": format!("'); -- é ? {language}"), "tags": [language]}));
    for (language, note) in languages.iter().zip(&notes) {
        let request =
            host.request("POST", &format!("/app/{language}/notes")).body(note.to_string());
        assert_eq!(request.header("Content-Type", "application/json").send().status, 201);
    }
    for language in languages {
        let mut listed = get(format!("/app/{language}/notes"));
        listed
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .for_each(|note| drop(note.as_object_mut().unwrap().remove("id")));
        assert_eq!(listed, json!(notes), "{language}");
    }
}

#[test]
#[ignore = "needs Node.js, Python and Postgres; run `cargo xtask interop`"]
fn each_language_keeps_notes_on_each_engine_and_python_calls_out() {
    let (certificate, postgres) = (Certificate::new(), Server::postgres(Site::new()));
    let upstream =
        Site::new().route("/echo", &Guest::ok().echo(), "").with_tls(&certificate).start();
    let (secure, site) = (format!("https://{}", upstream.address), projects());
    let rust = xtask::guests::build("api", xtask::guests::TARGET).unwrap();
    let python = site.read("python/modules.toml").replace("/...", "/app/python/...");
    let modules = [
        entry("/app/rust/...", rust.to_str().unwrap(), GRANTS),
        entry("/app/javascript/...", "../javascript/dist/javascript.wasm", GRANTS),
        format!("{python}{GRANTS}allowed_hosts = ['{secure}']\n"),
        format!(
            "[databases.notes]\nmigrations = {:?}\n",
            xtask::root().join("examples/api/migrations")
        ),
    ];
    let site =
        site.file("python/modules.toml", modules.concat()).file("root.pem", &certificate.pem);
    let mut host = site
        .env("SSL_CERT_FILE", "root.pem")
        .args(&["-c", "python/modules.toml", "--no-watch"])
        .start();
    keeps_notes(&host);

    let call = |url: &str| {
        host.request("POST", &format!("/app/python/call?url={url}")).body(noise(300_000)).send()
    };
    assert!(call(&format!("{secure}/echo")).body == noise(300_000));
    assert_eq!(call(&format!("{secure}/absent")).text(), "status 404");
    assert_mentions(
        call(&secure.replace("https", "http")).text(),
        &["failed: ", "`allowed_hosts`"],
    );

    host.site.write(
        "python/modules.toml",
        format!("{}url = '{}'", modules.concat(), postgres.postgres_url()),
    );
    host.restart();
    keeps_notes(&host);
}
