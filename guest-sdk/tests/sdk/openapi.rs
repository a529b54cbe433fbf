//! The OpenAPI document and its page.

#![expect(dead_code, reason = "most types here are only described")]

use dayfly_sdk::openapi::OpenApi;
use dayfly_sdk::prelude::*;
use dayfly_sdk::typed::{
    ApiError, Cookies, Created, Endpoint, Headers, Json, JsonOrForm, Path, Query,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::answer;

fn app(routes: impl IntoIterator<Item = Route>) -> App {
    App::new(routes).openapi(OpenApi::new("A <b>", "1").swagger_ui("/docs"))
}

fn document(routes: impl IntoIterator<Item = Route>) -> Value {
    let res = app(routes).handle(Request::new(Method::GET, "/openapi.json"));
    serde_json::from_slice(&res.into_bytes().unwrap()).unwrap()
}

fn keys(object: &Value) -> Vec<&str> {
    object.as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
fn parameters_come_from_scopes_patterns_and_types() {
    #[derive(Deserialize, JsonSchema)]
    struct Search {
        exact: bool,
        /// Where to start.
        from: Option<String>,
        q: String,
    }
    #[derive(Deserialize, JsonSchema)]
    struct Key {
        api_key: String,
    }
    let handler = |_: Path<bool>, _: Query<Search>, _: Headers<Key>, _: Cookies<Key>| ();
    let route = Endpoint::get("/<on(true|false)>.json").documented(handler);
    let document = document([scope("/shops/<shop>", [route])]);

    let (text, flag) = (json!({"type": "string"}), json!({"type": "boolean"}));
    assert_eq!(
        document["paths"]["/shops/{shop}/{on}.json"]["get"]["parameters"],
        json!([
            {"in": "path", "name": "shop", "required": true, "schema": text},
            {"in": "path", "name": "on", "required": true, "schema": flag},
            {"in": "query", "name": "exact", "required": false, "schema": flag},
            {"in": "query", "name": "from", "required": false, "schema": text, "description": "Where to start."},
            {"in": "query", "name": "q", "required": true, "schema": text},
            {"in": "header", "name": "api-key", "required": true, "schema": text},
            {"in": "cookie", "name": "api_key", "required": true, "schema": text},
        ])
    );
}

#[test]
fn an_operation_has_its_notes_bodies_and_statuses() {
    #[derive(Serialize, JsonSchema)]
    struct Taken;
    impl ApiError for Taken {
        const STATUSES: &[StatusCode] = &[StatusCode::CONFLICT];
        fn status(&self) -> StatusCode {
            StatusCode::CONFLICT
        }
    }
    let endpoint =
        Endpoint::post("/").summary("S").description("D").tags(&["t"]).operation_id("add");
    let endpoint = endpoint.documented_auth("bearer").errors(&[(StatusCode::GONE, "Closed")]);
    let document = document([
        endpoint.documented(|_: JsonOrForm<u8>| Ok::<_, Taken>(Created(Json(1)))),
        Endpoint::get("/hidden").to(|| ()),
    ]);

    assert_eq!(keys(&document["paths"]), ["/"]);
    let post = &document["paths"]["/"]["post"];
    assert_eq!(
        [&post["summary"], &post["description"], &post["tags"][0], &post["operationId"]],
        ["S", "D", "t", "add"]
    );
    assert_eq!(
        keys(&post["requestBody"]["content"]),
        ["application/json", "application/x-www-form-urlencoded"]
    );
    assert_eq!(keys(&post["responses"]), ["201", "400", "409", "410", "415", "422"]);
    assert_eq!(post["security"], json!([{"bearer": []}]));
    assert_eq!(
        document["components"]["securitySchemes"]["bearer"],
        json!({"type": "http", "scheme": "bearer"})
    );
}

#[test]
fn a_type_that_differs_by_direction_has_two_schemas() {
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Same {
        n: u8,
    }
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Inner {
        #[serde(default)]
        n: u8,
    }
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Outer {
        inner: Inner,
        same: Same,
    }
    let document = document([Endpoint::put("/").documented(|body: Json<Outer>| body)]);

    let schemas = &document["components"]["schemas"];
    assert_eq!(keys(schemas), ["Inner", "InnerInput", "Outer", "OuterInput", "Same"]);
    assert_eq!(
        schemas["OuterInput"]["properties"]["inner"]["$ref"],
        "#/components/schemas/InnerInput"
    );
    let body = &document["paths"]["/"]["put"]["requestBody"]["content"]["application/json"];
    assert_eq!(body["schema"]["$ref"], "#/components/schemas/OuterInput");
}

#[test]
fn no_schema_is_made_for_an_ordinary_request() {
    #[derive(Serialize)]
    struct Costly;
    impl JsonSchema for Costly {
        fn schema_name() -> std::borrow::Cow<'static, str> {
            panic!("a schema was named")
        }
        fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
            panic!("a schema was made")
        }
    }
    assert_eq!(answer(&app([Endpoint::get("/").documented(|| Json(Costly))]), "/"), "200 null");
}

#[test]
fn what_openapi_cannot_express_is_an_error() {
    let route = |pattern| Endpoint::get(pattern).operation_id("same").documented(|| ());
    for routes in [
        vec![scope(regex("/(a|b)"), [route("/")])],
        vec![scope("/<id>", [route("/<id>")])],
        vec![route("/a"), route("/b")],
        vec![route("/<id>"), Endpoint::put("/<key>").documented(|| ())],
    ] {
        assert_eq!(answer(&app(routes), "/openapi.json"), "500 Internal Server Error");
    }
}

#[test]
fn the_document_and_the_page_follow_the_mount_point() {
    let app = app([get("/<any..>", |_| text("shadow"))]);
    let ask = |path: &str| app.handle(Request::new(Method::GET, path).with_mount_point("/my api"));

    assert!(
        ask("/openapi.json").into_text().unwrap().contains(r#""servers":[{"url":"/my%20api"}]"#)
    );
    let page = ask("/docs/").into_text().unwrap();
    assert!(page.contains("<title>A &lt;b&gt;</title>"));
    let links: Vec<_> = page.split('"').filter_map(|part| part.strip_prefix("/my%20api")).collect();
    let types: Vec<_> =
        links.iter().map(|link| ask(link).header("content-type").unwrap().to_owned()).collect();
    assert_eq!(
        types,
        ["text/css; charset=utf-8", "application/json", "text/javascript; charset=utf-8"]
    );
    assert_eq!(document([])["servers"], json!([{"url": "/"}]));
}
