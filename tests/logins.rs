//! Logging in to a registry, and what is said when that fails.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::oci::artifact;
use crate::support::{Site, Upstream, assert_mentions, entry, respond};

/// `ada:secret` and `ada:stale`.
const RIGHT: &str = "YWRhOnNlY3JldA==";
const STALE: &str = "YWRhOnN0YWxl";

/// Serves those who got a token from `issuer`.
fn registry(issuer: &Upstream) -> Upstream {
    let challenge =
        format!("WWW-Authenticate: Bearer realm=\"{}/t\",service=\"s\"\r\n", issuer.url);
    let (manifest, module) = artifact("private");
    Upstream::start(move |request| match request.contains("Bearer granted") {
        false => respond(401, &challenge, ""),
        true => respond(200, "", if request.contains("/manifests/") { &manifest } else { &module }),
    })
}

fn issuer(wanted: &'static str) -> Upstream {
    Upstream::start(move |request| match request.contains(wanted) {
        true => respond(200, "", r#"{"access_token": "granted"}"#),
        false => respond(401, "", ""),
    })
}

/// `script` is the helper `docker-credential-test`.
fn site(registry: &Upstream, config: &str, script: &str) -> Site {
    let (address, helper) = (registry.address.to_string(), "bin/docker-credential-test");
    let site = Site::new().config(&entry("/", &format!("oci:{address}/app:1"), ""));
    let site = site.file("config.json", config.replace("HOST", &address));
    site.write(helper, format!("#!/bin/sh\n{script}"));
    std::fs::set_permissions(site.path(helper), PermissionsExt::from_mode(0o755)).unwrap();
    site.env("DOCKER_CONFIG", ".").preamble("PATH=$PWD/bin:$PATH")
}

#[test]
fn a_helper_outranks_the_file_which_serves_where_the_helper_has_nothing() {
    let registry = registry(&issuer(RIGHT));
    let knows = r#"echo '{"Username": "ada", "Secret": "secret"}'"#;
    let lacks = "echo credentials not found in native keychain; exit 1";
    for (config, script) in [
        (json!({"credsStore": "test", "auths": {"HOST": {"auth": STALE}}}), knows),
        (json!({"credsStore": "absent", "credHelpers": {"HOST": "test"}}), knows),
        (json!({"credsStore": "test", "auths": {"http://HOST/v2/": {"auth": RIGHT}}}), lacks),
        (json!({"credsStore": "absent", "auths": {"HOST": {"auth": RIGHT}}}), ""),
    ] {
        let config = format!("\u{FEFF}{config}");
        assert_eq!(site(&registry, &config, script).start().get("/").text(), "private");
    }
}

#[test]
fn each_way_to_have_no_login_has_its_own_cause() {
    let (registry, helper) = (registry(&issuer(RIGHT)), r#"{"credsStore": "test"}"#);
    for (config, script, cause) in [
        (
            r#"{"credsStore": "absent"}"#,
            "",
            "docker-credential-absent, which Docker's config.json names",
        ),
        (
            helper,
            "echo the keyring is locked >&2; exit 3",
            "failed (exit status: 3): the keyring is locked",
        ),
        (helper, "echo hunter2", "did not answer with a Username"),
        (helper, "exec sleep 600", "no answer within 10s"),
        (r#"{"auths": "hunter2"}"#, "", "config.json is not valid, at line 1"),
        (r#"{"auths": {"HOST": {"auth": "hunter2!"}}}"#, "", "not USER:PASSWORD in Base64"),
        (r#"{"auths": {"HOST": {"identitytoken": "hunter2"}}}"#, "", "only an identity token"),
    ] {
        let message = site(&registry, config, script).refusal();
        assert_mentions(&message, &[cause]);
        assert!(!message.contains("docker login") && !message.contains("hunter2"), "{message}");
    }
    assert_mentions(&site(&registry, "{}", "").refusal(), &["run `docker login`"]);
}

#[test]
fn a_public_repository_needs_no_working_helper() {
    let registry = registry(&issuer("scope=repository%3Aapp%3Apull "));
    assert_eq!(
        site(&registry, r#"{"credsStore": "absent"}"#, "").start().get("/").text(),
        "private"
    );
}

#[test]
fn a_token_service_that_is_down_is_named() {
    let issuer = Upstream::start(|_| respond(503, "", ""));
    let message = site(&registry(&issuer), "{}", "").refusal();
    assert_mentions(&message, &[&format!("the token service {} answered 503", issuer.url)]);
    assert!(!message.contains("docker login"));
}
