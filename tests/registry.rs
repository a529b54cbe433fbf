//! `oci:` modules, from Debian's docker-registry.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use serde_json::json;

use crate::oci::{OCI_MANIFEST, manifest};
use crate::support::outside::Server;
use crate::support::{
    Certificate, Guest, Request, Site, Upstream, assert_mentions, entry, respond, sha256,
};

/// Pushes `app:TAG` by hand, so that no code of the host's has a part in it. Returns its digest.
fn push(registry: &Server, authorization: &str, tag: &str, layer_type: &str, text: &str) -> String {
    let module = wat::parse_str(Guest::says(text).wat()).unwrap();
    let request = |method, path: &str| {
        Request::new(registry.address, method, path).header("Authorization", authorization)
    };
    for blob in [&module[..], b"{}"] {
        let started = request("POST", "/v2/app/blobs/uploads/").send();
        let upload =
            format!("{}&digest=sha256:{}", started.header("location").unwrap(), sha256(blob));
        assert_eq!(request("PUT", &upload).body(blob).send().status, 201);
    }
    let manifest = manifest(layer_type, &module);
    let put =
        request("PUT", &format!("/v2/app/manifests/{tag}")).header("Content-Type", OCI_MANIFEST);
    assert_eq!(put.body(&manifest).send().status, 201);
    format!("sha256:{}", sha256(manifest))
}

fn pulling(registry: &Server, version: &str) -> Site {
    Site::new()
        .config(&entry("/", &format!("oci:{}/app{version}", registry.address), ""))
        .env("DOCKER_CONFIG", ".")
}

#[test]
#[ignore = "needs docker-registry; run `cargo xtask interop`"]
fn both_layouts_are_pulled_by_tag_and_digest_and_then_served_from_the_cache() {
    let mut registry = Server::registry(Site::new(), "");
    push(&registry, "", "old", "application/vnd.wasm.content.layer.v1+wasm", "wagi");
    let digest = push(&registry, "", "new", "application/wasm", "cncf");
    assert_mentions(&pulling(&registry, ":absent").refusal(), &["cannot pull", "manifest unknown"]);

    let site = pulling(&registry, ":old").config(&entry(
        "/digest",
        &format!("oci://{}/app@{digest}", registry.address),
        "",
    ));
    let mut host = site.start();
    assert_eq!([host.get("/").text(), host.get("/digest").text()], ["wagi", "cncf"]);
    registry.kill();
    host.restart();
    assert_eq!([host.get("/").text(), host.get("/digest").text()], ["wagi", "cncf"]);
    assert_eq!(host.log().matches("serving the cached copy").count(), 1);
}

#[test]
#[ignore = "needs docker-registry; run `cargo xtask interop`"]
fn a_registry_with_tls_is_verified() {
    let mut plain = Server::registry(Site::new(), "");
    push(&plain, "", "1", "application/wasm", "over TLS");
    plain.kill();
    let certificate = Certificate::new();
    let site = Site::new().with_tls(&certificate);
    std::fs::rename(plain.site.path("data"), site.path("data")).unwrap();
    let registry = Server::registry(site, "  tls: {certificate: cert.pem, key: key.pem}");

    let trusting =
        |root: &str| pulling(&registry, ":1").file("roots", root).env("SSL_CERT_FILE", "roots");
    assert_eq!(trusting(&certificate.pem).start().get("/").text(), "over TLS");
    assert_mentions(&trusting(&Certificate::new().pem).refusal(), &["certificate"]);
}

/// A certificate, and a token signed with it that may push and pull `app`.
fn token() -> (String, String) {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let issuer = rcgen::CertificateParams::default().self_signed(&pair).unwrap();
    let header =
        json!({"typ": "JWT", "alg": "ES256", "x5c": [BASE64_STANDARD.encode(issuer.der())]});
    let access = json!([{"type": "repository", "name": "app", "actions": ["pull", "push"]}]);
    let claims = json!({"iss": "issuer", "aud": "registry", "sub": "ada", "nbf": 1, "exp": 4_000_000_000u64, "access": access});
    let signed =
        [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let random = ring::rand::SystemRandom::new();
    let key =
        EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &pair.serialize_der(), &random);
    let signature = key.unwrap().sign(&random, signed.as_bytes()).unwrap();
    (issuer.pem(), format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}

#[test]
#[ignore = "needs docker-registry; run `cargo xtask interop`"]
fn dockers_credentials_are_exchanged_for_a_token() {
    let ((root, token), credentials) = (token(), BASE64_STANDARD.encode("ada:secret"));
    let (wanted, grant) = (format!("Basic {credentials}"), json!({"token": token}).to_string());
    let issuer = Upstream::start(move |request| match request.contains(&wanted) {
        true => respond(200, "", &grant),
        false => respond(401, "", ""),
    });
    let auth = format!(
        "auth: {{token: {{realm: '{}', service: registry, issuer: issuer, rootcertbundle: root}}}}",
        issuer.url
    );
    let registry = Server::registry(Site::new().file("root", root), &auth);
    push(&registry, &format!("Bearer {token}"), "1", "application/wasm", "private");

    assert_mentions(&pulling(&registry, ":1").refusal(), &["docker login"]);
    let config = json!({"auths": {registry.address.to_string(): {"auth": credentials}}});
    assert_eq!(
        pulling(&registry, ":1").file("config.json", config.to_string()).start().get("/").text(),
        "private"
    );
    let site = pulling(&registry, ":2").file("config.json", config.to_string());
    let site = site.file("m.wat", Guest::says("pushed").wat());
    assert!(site.run(&["push", "m.wat", &format!("oci:{}/app:2", registry.address)]).0);
    assert_eq!(site.start().get("/").text(), "pushed");
}
