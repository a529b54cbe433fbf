//! The `api` example: typed handlers, their OpenAPI document and its page.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Browser, Host, Reply, Site, assert_mentions};

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

fn parsed(reply: &Reply) -> Value {
    serde_json::from_slice(&reply.body).unwrap()
}

fn with_notes() -> Host {
    let host = Host::demo();
    for form in
        ["text=Mayflies+live+for+a+day&tags=nature", "text=2&tags=dayfly", "text=3&tags=dayfly"]
    {
        assert_eq!(
            host.request("POST", "/api/notes")
                .header("Content-Type", FORM)
                .body(form)
                .send()
                .status,
            201
        );
    }
    host
}

#[test]
fn notes_come_in_the_type_that_the_client_prefers() {
    let host = with_notes();
    let ask = |accept| host.request("GET", "/api/notes?limit=1").header("Accept", accept).send();

    let first = json!([{"id": 1, "text": "Mayflies live for a day", "tags": ["nature"]}]);
    assert_eq!(parsed(&ask("*/*")), first);
    assert_eq!(ask("text/plain").text(), "1. Mayflies live for a day\n");
    let page = ask("text/html, */*;q=0.8");
    assert_eq!(page.header("content-type"), Some("text/html; charset=utf-8"));
    assert_mentions(page.text(), &["<li>Mayflies live for a day</li>"]);
    assert!(page.headers("vary").join(",").split(',').any(|name| name.trim() == "Accept"));
    assert_eq!(ask("image/png").status, 406);
}

#[test]
fn the_query_and_the_path_choose_notes() {
    let host = with_notes();
    assert_eq!(parsed(&host.get("/api/notes?tag=dayfly&newest_first"))[0]["id"], 3);
    assert_eq!(parsed(&host.get("/api/notes/2"))["id"], 2);
    assert_eq!(host.get("/api/notes/99").status, 404);
    let refused = host.get("/api/notes?limit=few");
    assert_eq!(refused.status, 400);
    assert_mentions(refused.text(), &["`limit`"]);
}

#[test]
fn a_note_is_added_from_json_or_a_form() {
    let host = Host::demo();
    let post = |kind, body| {
        host.request("POST", "/api/notes").header("Content-Type", kind).body(body).send()
    };

    for (kind, body) in
        [(JSON, r#"{"text":"é t","tags":["a","b"]}"#), (FORM, "text=%C3%A9+t&tags=a&tags=b")]
    {
        let reply = post(kind, body);
        let note = parsed(&reply);
        assert_eq!(
            (reply.status, &note["text"], &note["tags"]),
            (201, &json!("é t"), &json!(["a", "b"]))
        );
    }
    for (kind, body, status, cause) in [
        (JSON, "{", 400, "not JSON"),
        (JSON, r#"{"text":1}"#, 422, "`text`"),
        (FORM, "tags=a", 422, "`text`"),
        (FORM, "text=+", 422, "`text`"),
        ("text/csv", "text", 415, JSON),
    ] {
        let reply = post(kind, body);
        assert_eq!(reply.status, status, "{body}");
        assert_mentions(reply.text(), &[cause]);
    }
}

#[test]
fn the_document_names_the_mount_point() {
    let document = parsed(&Host::demo().get("/api/openapi.json"));
    assert_eq!(document["servers"], json!([{"url": "/api"}]));
    assert_eq!(document["paths"]["/notes"]["post"]["summary"], "Add a note");
}

#[test]
#[ignore = "needs openapi-spec-validator; run `cargo xtask interop`"]
fn a_public_validator_accepts_the_document() {
    let packages = xtask::outside::pypi("openapi-spec-validator", "0.9.0").unwrap();
    let validate = |document: &Value| {
        let site = Site::new().file("openapi.json", document.to_string());
        let mut python = Command::new("python3");
        python
            .args(["-m", "openapi_spec_validator", "--schema", "3.1"])
            .arg(site.path("openapi.json"));
        xtask::output(python.env("PYTHONPATH", &packages))
    };
    let mut document = parsed(&Host::demo().get("/api/openapi.json"));
    assert_mentions(&validate(&document).unwrap(), &["OK"]);

    // Shows that the validator looks inside operations.
    document["paths"]["/notes/{id}"]["get"]["parameters"] = json!([]);
    assert!(validate(&document).is_err());
}

#[test]
#[ignore = "needs Chromium; run `cargo xtask interop`"]
fn a_browser_calls_the_api_from_the_swagger_page() {
    let (host, browser) = (with_notes(), Browser::start());
    browser.open(&format!("http://{}/api/docs", host.address));
    browser.await_text(".info .title", "Notes");

    for (operation, status, body) in [
        ("#operations-notes-get_notes", "200", "Mayflies live for a day"),
        ("#operations-notes-post_notes", "201", "Buy milk"),
    ] {
        for control in [".opblock-summary-control", ".try-out__btn", ".execute"] {
            browser.click(&format!("{operation} {control}"));
        }
        let answer = format!("{operation} .live-responses-table tbody");
        browser.await_text(&format!("{answer} .response-col_status"), status);
        browser.await_text(&answer, body);
    }
}
