//! JSON bodies, and the results that any handler may have.

use dayfly_sdk::client::Client;
use dayfly_sdk::kv::Store;
use dayfly_sdk::prelude::*;
use dayfly_sdk::typed::Endpoint;

use crate::{answer, summary};

#[test]
fn a_body_is_read_past_a_mark_and_refused_with_the_cause() {
    let app = App::new([post("/", |req| Ok(Json(req.json::<Vec<String>>()?)))]);
    for (kind, body, expected) in [
        ("application/json", &b"\xEF\xBB\xBF[\"a\"]"[..], r#"200 ["a"]"#),
        ("application/json", b"\xFF\xFE[\0]\0", "400 The body is not JSON: it must be UTF-8"),
        ("application/json", b"[\0]\0", "400 The body is not JSON: it must be UTF-8"),
        ("application/json", b"[\"\xE9\"]", "400 The body is not JSON: it must be UTF-8"),
        ("application/json", b"[1]", "422 The field `[0]` is invalid"),
        ("text/plain", b"[]", "415 The Content-Type must be application/json"),
    ] {
        let req = Request::new(Method::POST, "/").with_header("Content-Type", kind).with_body(body);
        let got = summary(app.handle(req));
        assert!(got.starts_with(expected), "{got}");
    }
}

#[test]
fn plain_and_typed_handlers_return_statuses_text_and_pairs() {
    const PAIR: Endpoint<(), (StatusCode, Json<u8>)> = Endpoint::get("/typed/pair");
    let app = App::new([
        get("/pair", |_| (StatusCode::ACCEPTED, "soon")),
        get("/failed", |_| (StatusCode::OK, Error::new(StatusCode::GONE, "gone"))),
        Endpoint::get("/typed/status").documented(|| StatusCode::GONE),
        Endpoint::get("/typed/text").documented(|| "text"),
        PAIR.documented(|| (StatusCode::CONFLICT, Json(1))),
    ]);
    let paths = ["/pair", "/failed", "/typed/status", "/typed/text", "/typed/pair"];
    assert_eq!(
        paths.map(|path| answer(&app, path)),
        ["202 soon", "410 gone", "410 ", "200 text", "409 1"]
    );
    let client = Client::from_fn(move |out| Ok(app.handle(Request::new(Method::GET, out.url()))));
    assert_eq!(PAIR.call(&client, "http://a.test", ()).unwrap(), (StatusCode::CONFLICT, 1));
}

#[test]
fn an_error_goes_into_a_box_and_comes_out_with_its_status() {
    fn helper() -> Result<(), Box<dyn std::error::Error>> {
        Err(Error::new(StatusCode::GONE, "gone"))?
    }
    fn threaded() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Err(Error::from("the cause"))?
    }
    assert_eq!(answer(&App::new([get("/", |_| Ok(helper().map(|()| "")?))]), "/"), "410 gone");
    assert!(threaded().unwrap_err().to_string().ends_with("the cause"));
}

#[test]
fn a_store_keeps_json_and_blames_the_client_for_a_bad_key_or_value() {
    let store = Store::open("s");
    store.set_json_expiring("a", &("é", 1), std::time::Duration::from_secs(60)).unwrap();
    assert_eq!(store.get_json("a").unwrap(), Some(("é".to_owned(), 1)));
    assert_eq!(store.get_json::<u8>("b").unwrap(), None);
    let errors = [
        store.get_json::<u8>("a").map(drop),
        store.set(&"k".repeat(513), ""),
        store.set("a", vec![0; 2 << 20]),
    ];
    assert_eq!(errors.map(|outcome| outcome.unwrap_err().status().as_u16()), [500, 400, 413]);
}
