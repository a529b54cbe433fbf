//! Typed handlers: their arguments and results.

use dayfly_sdk::prelude::*;
use dayfly_sdk::typed::{
    ApiError, Context, Cookies, Created, Endpoint, Form, Headers, Json, Negotiated, Path, Query,
    Render, context,
};
use serde::{Deserialize, Serialize};

use crate::{answer, summary};

fn send(app: &App, content_type: &str, body: &'static str) -> String {
    summary(app.handle(
        Request::new(Method::POST, "/").with_header("Content-Type", content_type).with_body(body),
    ))
}

#[track_caller]
fn assert_starts(text: String, start: &str) {
    assert!(text.starts_with(start), "{text}");
}

#[test]
fn captures_are_taken_by_name_or_from_the_end() {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Shop {
        shop: String,
    }
    let app = App::new([scope(
        "/<shop>",
        [
            Endpoint::get("/one/<n>").to(|Path(n): Path<u8>| Json(n)),
            Endpoint::get("/two/<a>/<b>").to(|Path(pair): Path<(u8, u8)>| Json(pair)),
            Endpoint::get("/named/<n>").to(|Path(path): Path<Shop>| path.shop),
        ],
    )]);

    assert_eq!(answer(&app, "/s/one/7"), "200 7");
    assert_eq!(answer(&app, "/s/two/1/2"), "200 [1,2]");
    assert_eq!(answer(&app, "/a%2Fb/named/7"), "200 a/b");
    assert_starts(answer(&app, "/s/one/256"), "400 The path parameter `n` is invalid");
    assert_starts(answer(&app, "/s/two/x/x"), "400 The path parameter `a` is invalid");
    assert_starts(answer(&app, "/s/two/1/x"), "400 The path parameter `b` is invalid");
}

#[test]
fn a_capture_that_the_pattern_lacks_is_the_servers_fault() {
    #[derive(Deserialize)]
    struct Id {
        id: u8,
    }
    let app = App::new([
        Endpoint::get("/").to(|Path(n): Path<u8>| Json(n)),
        Endpoint::get("/<n>").to(|Path(path): Path<Id>| Json(path.id)),
    ]);
    assert_starts(answer(&app, "/"), "500");
    assert_starts(answer(&app, "/1"), "500");
}

#[test]
fn a_query_has_required_and_optional_values_flags_and_lists() {
    #[derive(Deserialize)]
    struct Search {
        q: String,
        page: Option<u8>,
        exact: bool,
        tag: Vec<u8>,
    }
    let app = App::new([
        Endpoint::get("/").to(|Query(s): Query<Search>| Json((s.q, s.page, s.exact, s.tag)))
    ]);

    assert_eq!(answer(&app, "/?q=a"), r#"200 ["a",null,false,[]]"#);
    assert_eq!(answer(&app, "/?q=a+b&page=2&exact&tag=1&tag=2"), r#"200 ["a b",2,true,[1,2]]"#);
    assert_eq!(answer(&app, "/"), "400 The query parameter `q` is missing");
    assert_starts(answer(&app, "/?q=a&page=x"), "400 The query parameter `page` is invalid");
}

#[test]
fn headers_and_cookies_fill_structs_and_ignore_strangers() {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Try {
        x_attempt: u8,
    }
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Jar {
        drink: String,
    }
    let app = App::new([Endpoint::get("/")
        .to(|Headers(h): Headers<Try>, Cookies(c): Cookies<Jar>| Json((h.x_attempt, c.drink)))]);
    let ask = |attempt, cookie| {
        let req = Request::new(Method::GET, "/").with_header("X-Attempt", attempt);
        summary(app.handle(req.with_header("Cookie", cookie)))
    };

    assert_eq!(ask("2", "a=1; drink=green%20tea; drink=gin"), r#"200 [2,"green tea"]"#);
    assert_eq!(ask("2", "a=1"), "400 The cookie `drink` is missing");
    assert_starts(ask("x", "drink=tea"), "400 The header `x-attempt` is invalid");
    assert_eq!(answer(&app, "/"), "400 The header `x-attempt` is missing");
}

#[derive(Deserialize)]
struct Order {
    sizes: Vec<u8>,
}

#[test]
fn json_fails_by_type_then_syntax_then_field() {
    let app = App::new([Endpoint::post("/").to(|Json(order): Json<Order>| Json(order.sizes))]);

    for content_type in ["Application/JSON; charset=utf-8", "application/merge-patch+json"] {
        assert_eq!(send(&app, content_type, r#"{"sizes":[1]}"#), "200 [1]");
    }
    assert_eq!(send(&app, "text/plain", "{}"), "415 The Content-Type must be application/json");
    for broken in ["", "{", r#"{"sizes":[]} x"#, r#"{"sizes":"a","#] {
        assert_starts(send(&app, "application/json", broken), "400 The body is not JSON");
    }
    assert_starts(
        send(&app, "application/json", r#"{"sizes":[1,300]}"#),
        "422 The field `sizes[1]` is invalid",
    );
    assert_starts(
        send(&app, "application/json", "{}"),
        "422 The body is invalid: missing field `sizes`",
    );
}

#[test]
fn the_request_can_come_before_a_form_and_keeps_its_body() {
    let handler =
        |req: Request, Form(order): Form<Order>| format!("{:?} {}", order.sizes, req.body().len());
    let app = App::new([Endpoint::post("/").to(handler)]);

    assert_eq!(send(&app, "application/x-www-form-urlencoded", "sizes=4"), "200 [4] 7");
    assert_starts(
        send(&app, "application/x-www-form-urlencoded", "sizes=x"),
        "422 The field `sizes`",
    );
    assert_starts(send(&app, "application/json", "{}"), "415");
}

#[test]
fn context_is_found_by_type_and_the_innermost_wins() {
    let both = |n: Context<u8>, name: Context<&'static str>| format!("{} {}", *n, *name);
    let app = App::new([
        Endpoint::get("/outer").to(both),
        Endpoint::get("/inner").to(both).with(|mut req, next| {
            req.set_context(2_u8);
            next.run(req)
        }),
        Endpoint::get("/none").to(|n: Context<u16>| Json(*n)),
    ])
    .with(context(1_u8))
    .with(context("app"));

    assert_eq!(answer(&app, "/outer"), "200 1 app");
    assert_eq!(answer(&app, "/inner"), "200 2 app");
    assert_eq!(answer(&app, "/none"), "500 Internal Server Error");
}

#[test]
fn results_set_the_status_and_headers() {
    let located = || {
        let headers = HeaderMap::from_iter([("location".parse().unwrap(), "/7".parse().unwrap())]);
        (headers, Created(Json(7)))
    };
    let app = App::new([Endpoint::get("/none").to(|| ()), Endpoint::get("/new").to(located)]);

    assert_eq!(answer(&app, "/none"), "204 ");
    let res = app.handle(Request::new(Method::GET, "/new"));
    assert_eq!(res.header("location"), Some("/7"));
    assert_eq!(summary(res), "201 7");
}

#[test]
fn a_typed_error_must_have_a_status_that_it_declares() {
    #[derive(Serialize)]
    struct Refused(u16);
    impl ApiError for Refused {
        const STATUSES: &[StatusCode] = &[StatusCode::CONFLICT];
        fn status(&self) -> StatusCode {
            StatusCode::from_u16(self.0).unwrap()
        }
    }
    let app = App::new([Endpoint::get("/<n>").to(|Path(n): Path<u16>| Err::<(), _>(Refused(n)))]);

    assert_eq!(answer(&app, "/409"), "409 409");
    assert_starts(answer(&app, "/410"), "500");
}

#[test]
fn a_handler_does_not_run_for_a_client_that_takes_none_of_its_types() {
    #[derive(Serialize)]
    struct Never;
    impl Render for Never {
        const FORMATS: &[(&str, fn(&Self) -> String)] = &[];
    }
    let app = App::new([Endpoint::get("/").to(|| -> Negotiated<Never> { panic!("it ran") })]);

    let req = Request::new(Method::GET, "/").with_header("Accept", "text/html");
    assert_eq!(app.handle(req).status(), 406);
}
