//! HTTPS.

use crate::support::outside::shell;
use crate::support::{Certificate, Guest, Host, Site, assert_mentions, block_on, eventually};

fn site() -> Site {
    Site::of(&Guest::ok().print_environment(), "")
}

fn fetch(host: &Host, client: reqwest::ClientBuilder) -> reqwest::Result<String> {
    block_on(async {
        client.build()?.get(format!("https://{}/x", host.address)).send().await?.text().await
    })
}

#[test]
fn alpn_chooses_the_protocol_and_the_guest_knows_it_is_secure() {
    let certificate = Certificate::new();
    let host = site().with_tls(&certificate).start();
    assert_mentions(&host.log(), &["Ready: serving on https://"]);
    let url = format!("X_FULL_URL=https://{}/x\0", host.address);
    for (client, protocol) in
        [(certificate.client(), "HTTP/2.0"), (certificate.client().http1_only(), "HTTP/1.1")]
    {
        assert_mentions(&fetch(&host, client).unwrap(), &["HTTPS=on\0", &url, protocol]);
    }
}

#[test]
fn a_renewed_certificate_is_used_once_its_key_is_there_too() {
    let (old, new) = (Certificate::new(), Certificate::new());
    let host = site().with_tls(&old).start();
    host.site.write("cert.pem", &new.pem);
    host.await_log("key.pem is not the key of");
    assert!(fetch(&host, old.client()).is_ok());
    host.site.write("key.pem", &new.key);
    eventually("the new certificate", || fetch(&host, new.client()).is_ok());
}

#[test]
fn stalled_and_broken_handshakes_block_nobody() {
    let certificate = Certificate::new();
    let host = site().server("header_timeout = '2s'").with_tls(&certificate).start();
    let mut stalled: Vec<_> = (0..20).map(|_| host.connect()).collect();
    stalled[0].send(b"\x16\x03\x01\x02\x00\x01");
    host.connect().send("GET / HTTP/1.1\r\n\r\n").rest();
    assert!(fetch(&host, certificate.client()).is_ok());
    assert!(stalled.iter_mut().all(|connection| connection.rest().is_empty()));
}

#[test]
fn unusable_files_stop_the_start_and_say_why() {
    let certificate = Certificate::new();
    for (file, content, cause) in [
        ("key.pem", Certificate::new().key, "is not the key of"),
        ("key.pem", certificate.pem.clone(), "key.pem holds no PKCS#8"),
        ("key.pem", certificate.key.replace("PRIVATE", "ENCRYPTED PRIVATE"), "passphrase"),
        ("cert.pem", certificate.pem[..200].to_owned(), "cert.pem holds no whole PEM certificate"),
    ] {
        assert_mentions(&site().with_tls(&certificate).file(file, content).refusal(), &[cause]);
    }
    assert_mentions(&site().env("WAGI_TLS_CERT", "cert.pem").run(&[]).1, &["--tls-key"]);
}

#[test]
fn the_admin_api_uses_the_certificate_too() {
    let host =
        site().with_tls(&Certificate::new()).with_admin().env("SSL_CERT_FILE", "cert.pem").start();
    let url = format!("https://{}", host.announced("Admin: "));
    assert_mentions(&host.site.run(&["status", "--admin", &url]).1, &["guest.wat"]);
}

#[test]
#[ignore = "needs openssl and curl; run `cargo xtask interop`"]
fn curl_accepts_each_kind_of_key_from_openssl() {
    for (generate, label) in [
        ("genpkey -algorithm RSA", "BEGIN PRIVATE KEY"),
        ("genrsa -traditional", "BEGIN RSA PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1", "BEGIN EC PRIVATE KEY"),
    ] {
        let site = site().env("WAGI_TLS_CERT", "cert.pem").env("WAGI_TLS_KEY", "key.pem");
        shell(&site, &format!("openssl {generate} > key.pem"));
        shell(
            &site,
            "openssl req -x509 -key key.pem -subj /CN=t -addext subjectAltName=IP:127.0.0.1 > cert.pem",
        );
        assert_mentions(&site.read("key.pem"), &[label]);
        let host = site.start();
        let variables =
            shell(&host.site, &format!("curl -sS --cacert cert.pem https://{}/", host.address));
        assert_mentions(&variables, &["SERVER_PROTOCOL=HTTP/2.0"]);
    }
}

#[test]
fn a_certificate_that_the_admin_commands_do_not_trust_is_explained() {
    let host = site().with_tls(&Certificate::new()).with_admin().start();
    let url = format!("https://{}", host.announced("Admin: "));
    let printed = host.site.run(&["status", "--admin", &url]).1;
    assert_mentions(&printed, &["cannot trust", "self-signed", "SSL_CERT_FILE"]);
}

#[test]
#[ignore = "needs openssl; run `cargo xtask interop`"]
fn what_openssl_makes_and_rustls_refuses_is_explained() {
    let made = |curve: &str, signing: &str| {
        let site = site().args(&["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
        shell(&site, &format!("openssl ecparam -genkey -name {curve} > key.pem"));
        shell(&site, &format!("openssl req -new -key key.pem -subj /CN=t {signing} > cert.pem"));
        site.with_admin().env("SSL_CERT_FILE", "cert.pem")
    };
    assert_mentions(&made("secp521r1", "-x509").refusal(), &["key.pem", "P-521", "P-384"]);
    let version_1 = made("prime256v1", "| openssl x509 -req -signkey key.pem");
    assert_mentions(&version_1.refusal(), &["cert.pem is of X.509 version 1"]);

    let (named, end_entity) =
        ("-addext subjectAltName=IP:127.0.0.1", "-addext basicConstraints=critical,CA:FALSE");
    for (extensions, expected) in [
        ([named, ""], end_entity),
        (["", end_entity], "subjectAltName"),
        ([named, end_entity], "guest.wat"),
    ] {
        let host = made("prime256v1", &format!("-x509 {}", extensions.join(" "))).start();
        let url = format!("https://{}", host.announced("Admin: "));
        assert_mentions(&host.site.run(&["status", "--admin", &url]).1, &[expected]);
    }
}
