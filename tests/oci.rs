//! `oci:` modules, from a stand-in registry that can misbehave.

use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Guest, Site, Upstream, assert_mentions, entry, respond, sha256};

pub const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";

/// The manifest of one layer, with `{}` as its configuration.
pub fn manifest(layer_type: &str, module: &[u8]) -> String {
    let descriptor = |kind, bytes: &[u8]| json!({"mediaType": kind, "digest": format!("sha256:{}", sha256(bytes)), "size": bytes.len()});
    let config = descriptor("application/vnd.wasm.config.v0+json", b"{}");
    json!({"schemaVersion": 2, "mediaType": OCI_MANIFEST, "config": config, "layers": [descriptor(layer_type, module)]}).to_string()
}

/// Gives one manifest and one blob, whatever is asked for; or 503, with none.
struct Mock {
    upstream: Upstream,
    content: Arc<Mutex<Option<(String, String)>>>,
}

impl Mock {
    fn new(manifest: String, blob: String) -> Self {
        let content = Arc::new(Mutex::new(Some((manifest, blob))));
        let shared = content.clone();
        let upstream = Upstream::start(move |request| match &*shared.lock().unwrap() {
            Some((manifest, _)) if request.contains("/manifests/") => respond(200, "", manifest),
            Some((_, blob)) => respond(200, "", blob),
            None => respond(503, "", ""),
        });
        Self { upstream, content }
    }

    fn site(&self, version: &str) -> Site {
        Site::new().config(&entry("/", &format!("oci:{}/app{version}", self.upstream.address), ""))
    }
}

fn artifact(text: &str) -> (String, String) {
    let module = Guest::says(text).wat();
    (manifest("application/wasm", module.as_bytes()), module)
}

#[test]
fn content_that_does_not_match_its_digest_never_runs() {
    let ((good_manifest, good), (evil_manifest, evil)) = (artifact("good"), artifact("evil"));
    let pinned = format!("@sha256:{}", sha256(&good_manifest));
    for (mock, version, cause) in [
        (Mock::new(good_manifest.clone(), evil.clone()), ":1", "digest"),
        (Mock::new(evil_manifest, evil), &pinned, "digest"),
        (Mock::new(good_manifest, good.repeat(2)), ":1", "cannot pull"),
        (
            Mock::new(manifest("application/vnd.oci.image.layer.v1.tar", b""), good),
            ":1",
            "container image",
        ),
    ] {
        assert_mentions(&mock.site(version).refusal().to_lowercase(), &["route \"/\"", cause]);
    }
}

#[test]
fn a_tag_moves_on_sighup_and_its_cached_copy_outlives_the_registry() {
    let (manifest, module) = artifact("v1");
    let mock = Mock::new(manifest, module);
    let mut host = mock.site(":live").args(&["--module-cache", "pulled"]).start();
    *mock.content.lock().unwrap() = Some(artifact("v2"));
    assert_eq!(host.get("/").text(), "v1");
    host.signal(Signal::HUP);
    host.await_text("/", "v2");

    *mock.content.lock().unwrap() = None;
    host.restart();
    assert_eq!(host.get("/").text(), "v2");
    host.await_log("serving the cached copy");

    host.site
        .write(&format!("pulled/pulled-1/{}.wasm", sha256(artifact("v2").1)), artifact("evil").1);
    let (succeeded, printed) = host.site.run(&["check", "--module-cache", "pulled"]);
    assert!(!succeeded && printed.contains("cannot pull"), "{printed}");
}

#[test]
fn a_bad_push_blocks_no_other_change_and_spoils_no_cached_copy() {
    let (good_manifest, good) = artifact("good");
    let mock = Mock::new(good_manifest, good);
    let site =
        mock.site(":live").route("/other", &Guest::ok(), "").server("poll_interval = '100ms'");
    let mut host = site.with_admin().start();
    *mock.content.lock().unwrap() =
        Some((manifest("application/wasm", b"(module)"), "(module)".into()));
    host.await_log("`_start` is not exported");
    host.deploy("/other", &Guest::says("deployed"));

    *mock.content.lock().unwrap() = None;
    host.restart();
    assert_eq!([host.get("/").text(), host.get("/other").text()], ["good", "deployed"]);
}
