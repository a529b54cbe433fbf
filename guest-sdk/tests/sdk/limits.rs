//! The limits that a documented route publishes are those that it enforces.

#![expect(dead_code, reason = "the fields are only read")]

use dayfly_sdk::openapi::OpenApi;
use dayfly_sdk::prelude::*;
use dayfly_sdk::typed::{Endpoint, Headers, JsonOrForm, Path, Query};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{answer, summary};

#[derive(Deserialize, JsonSchema)]
struct Person {
    #[schemars(range(min = 18))]
    age: u32,
    #[schemars(length(min = 2, max = 3), regex(pattern = "^[^0-9]*$"))]
    name: Option<String>,
    #[schemars(length(max = 2), inner(range(max = 0.5)))]
    shares: Vec<f64>,
    agrees: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(tag = "kind")]
enum Tree {
    Leaf {
        #[schemars(range(max = 9))]
        size: u8,
    },
    Large {
        size: u8,
    },
    Fork {
        parts: Vec<Option<Tree>>,
    },
}

#[derive(Deserialize, JsonSchema)]
struct Floor(#[schemars(range(min = 1))] u8);

fn app() -> App {
    App::new([
        Endpoint::post("/").documented(|_: JsonOrForm<Person>| ()),
        Endpoint::get("/").documented(|_: Query<Person>| ()),
        Endpoint::get("/headers").documented(|_: Headers<Person>| ()),
        Endpoint::get("/floor/<n>").documented(|_: Path<Floor>| ()),
        Endpoint::post("/tree").documented(|_: Json<Tree>| ()),
    ])
    .openapi(OpenApi::new("A", "1"))
}

fn send(path: &str, kind: &str, body: &str) -> String {
    summary(
        app().handle(
            Request::new(Method::POST, path).with_header("Content-Type", kind).with_body(body),
        ),
    )
}

#[test]
fn forms_and_parameters_are_held_to_their_limits() {
    for (form, fault) in [
        ("age=18&name=&shares=0.5", ""),
        ("age=18&name=%C3%A9%C3%A9%C3%A9", ""),
        ("age=17", "`age` is invalid: it must be at least 18"),
        ("age=%2B017+", "`age` is invalid: it must be at least 18"),
        ("age=18&name=a", "`name` is invalid: it must have at least 2 characters"),
        ("age=18&name=a1", "`name` is invalid: it must match `^[^0-9]*$`"),
        ("age=18&shares=0&shares=6e-1", "`shares[1]` is invalid: it must be at most 0.5"),
        ("age=18&shares=0&shares=0&shares=0", "`shares` is invalid: it must have at most 2 items"),
    ] {
        let got = [
            send("/", "application/x-www-form-urlencoded", form),
            answer(&app(), &format!("/?{form}")),
        ];
        let expected =
            ["422 The field", "400 The query parameter"].map(|start| format!("{start} {fault}"));
        assert_eq!(
            got,
            if fault.is_empty() { ["204 ".to_owned(), "204 ".to_owned()] } else { expected }
        );
    }
    assert_eq!(
        answer(&app(), "/floor/0"),
        "400 The path parameter `n` is invalid: it must be at least 1"
    );
    let young = Request::new(Method::GET, "/headers").with_header("Age", "3");
    assert_eq!(
        summary(app().handle(young)),
        "400 The header `age` is invalid: it must be at least 18"
    );
}

#[test]
fn json_is_held_to_the_limits_of_the_variant_that_it_is() {
    let tree = |kind| {
        let body = json!({"kind": "Fork", "parts": [null, {"kind": kind, "size": 10}]});
        send("/tree", "application/json", &body.to_string())
    };
    assert_eq!(tree("Large"), "204 ");
    let whole =
        |size| send("/tree", "application/json", &format!(r#"{{"kind":"Leaf","size":{size}}}"#));
    assert_eq!(
        ["9.0", "1e1", "0.5"].map(|size| whole(size)[..3].to_owned()),
        ["204", "422", "422"]
    );
    assert_eq!(tree("Leaf"), "422 The field `parts[1].size` is invalid: it must be at most 9");
    assert_eq!(
        send("/", "application/json", "[1,null,[],true]"),
        "422 The body is invalid: it must be an object"
    );
}

#[test]
fn a_form_is_documented_as_browsers_send_it() {
    let document: Value = serde_json::from_str(&answer(&app(), "/openapi.json")[4..]).unwrap();
    let form = &document["paths"]["/"]["post"]["requestBody"]["content"]["application/x-www-form-urlencoded"];
    assert_eq!(form["schema"]["required"], json!(["age"]));
    assert_eq!(form["schema"]["properties"]["name"]["type"], "string");
    assert_eq!(form["schema"]["properties"]["age"]["maximum"], u32::MAX);
    assert_eq!(form["encoding"], json!({"shares": {"style": "form", "explode": true}}));
    assert_eq!(
        document["components"]["schemas"]["Person"]["required"],
        json!(["age", "shares", "agrees"])
    );
}
