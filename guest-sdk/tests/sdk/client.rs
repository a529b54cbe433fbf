//! The outbound client, with functions in place of the network.

use dayfly_sdk::client::{Client, Outbound};
use dayfly_sdk::prelude::*;

use crate::answer;

fn to(url: &str) -> Outbound {
    Outbound::new(Method::GET, url)
}

/// The cause of the 500 that keeps a request from being sent.
fn refusal(out: Outbound) -> String {
    let error = Client::from_fn(|out| panic!("sent {out:?}")).send(out).unwrap_err();
    assert_eq!(error.status(), 500);
    error.cause().unwrap().to_string()
}

#[test]
fn a_client_can_change_every_part_on_the_way_to_another() -> Result<()> {
    let server = Client::from_fn(|out| {
        let body = str::from_utf8(out.body())?;
        Ok(text(format!("{} {} {:?} {body}", out.method(), out.url(), out.headers())))
    });
    let client = Client::from_fn(move |mut out| {
        out.set_method(Method::POST);
        out.set_url(format!("{}?v=2", out.url()));
        out.set_header("A", "new");
        out.set_body(out.body().to_ascii_uppercase());
        server.send(out)
    });
    let res = client.send(to("http://[::1]:81/").with_header("a", "old").with_body("hi"))?;
    assert_eq!(res.into_text()?, r#"POST http://[::1]:81/?v=2 {"a": "new"} HI"#);
    Ok(())
}

#[test]
fn a_failure_sends_its_status_and_not_its_cause() {
    let client = Client::from_fn(|_| Err("private").or_status(StatusCode::BAD_GATEWAY));
    let app = App::new([get("/", move |_| client.send(to("https://a.test/")))]);
    assert_eq!(answer(&app, "/"), "502 Bad Gateway");
}

#[test]
fn an_error_names_the_line_that_sent() {
    let (error, line) = (Client::new().send(to("nowhere")).unwrap_err(), line!());
    assert!(format!("{error:?}").contains(&format!("{}:{line}:", file!())), "{error:?}");
}

#[test]
fn a_bad_url_is_never_sent() {
    for url in
        ["", "/a", "a.test", "a.test:80", "ftp://a.test/", "http://:80/", "http://a.test/a b"]
    {
        assert!(refusal(to(url)).contains("the URL must"), "{url}");
    }
}

#[test]
fn a_bad_header_is_never_sent() {
    let with = |name: &str, value: &[u8]| refusal(to("https://a.test/").with_header(name, value));
    for name in ["", "a b", "a:b", "a\nb"] {
        assert!(with(name, b"1").contains("not a valid header name"), "{name:?}");
    }
    assert!(with("A", b"\xff").contains("the value of `a` is not UTF-8"));
}

#[test]
fn half_a_body_is_never_sent() {
    let body = Body::from_fn(|out| {
        out.write_all(b"half")?;
        Err("torn".into())
    });
    assert!(refusal(to("https://a.test/").with_body(body)).contains("torn"));
}

#[test]
fn natively_there_is_no_network() {
    let error = Client::new().send(to("https://a.test/")).unwrap_err();
    assert!(error.cause().unwrap().to_string().contains("Client::from_fn"));
}

#[test]
fn debug_output_has_no_secrets() {
    let out = to("https://me:secret@a.test/secret?secret").with_header("Authorization", "secret");
    let shown = format!("{:?}", out.with_body("secret"));
    assert!(shown.contains("https://a.test") && shown.contains("authorization"), "{shown}");
    assert!(!shown.contains("secret"), "{shown}");
}
