//! Order, reach and variables.

use dayfly_sdk::prelude::*;

use crate::{answer, ask, prefix, says, summary};

#[test]
fn the_first_added_is_outermost_however_it_is_added() {
    let three = || get("/", says("3"));
    for app in [
        App::new([three()]).with(prefix("1")).with(prefix("2")),
        App::new([three().with(prefix("1")).with(prefix("2"))]),
        App::new([three().with(middlewares([prefix("1"), prefix("2")]))]),
        App::new([three().with(prefix("2"))]).with(middlewares([prefix("1")])),
        App::new([scope("/", [scope("/", [three()]).with(prefix("2"))]).with(prefix("1"))]),
        App::new([scope("/", [three()]).with(prefix("2"))]).with(prefix("1")),
    ] {
        assert_eq!(answer(&app, "/"), "200 1-2-3");
    }
}

#[test]
fn a_list_mixes_functions_and_closures_that_capture() {
    fn created(req: Request, next: Next) -> Response {
        next.run(req).with_status(StatusCode::CREATED)
    }
    let region = String::from("eu");
    let app = App::new([get("/", says("x"))]).with(middlewares([
        Middleware::new(created),
        Middleware::new(move |req, next| next.run(req).with_header("X-Region", &region)),
        prefix("1").into(),
    ]));
    let res = ask(&app, Method::GET, "/");
    assert_eq!(res.header("x-region"), Some("eu"));
    assert_eq!(summary(res), "201 1-x");
}

#[test]
fn an_early_answer_skips_everything_inside() {
    let app = App::new([get("/", |_| -> Response { panic!("the handler ran") })])
        .with(prefix("outer"))
        .with(|_, _| text("stop").with_status(StatusCode::FORBIDDEN))
        .with(prefix("inner"));
    assert_eq!(answer(&app, "/"), "403 outer-stop");
}

#[test]
fn app_middleware_can_change_every_part_before_routing() {
    let app = App::new([put("/new/<id>", |req| {
        let headers = (req.header("X-A"), req.header("X-B"));
        Ok(format!("{} {:?} {headers:?} {}", req.path(), req.query("q"), req.text()?))
    })])
    .with(|mut req, next| {
        assert_eq!((req.path(), req.query("q"), req.body()), ("/old", Some("1"), &b""[..]));
        req.set_method(Method::PUT);
        req.set_path("new/a%20b");
        req.set_query("q=2");
        req.set_header("x_a", "ours");
        req.remove_header("x_b");
        req.set_body("body");
        next.run(req)
    });
    let req = Request::new(Method::GET, "/old?q=1").with_header("X-A", "1").with_header("X-B", "2");
    assert_eq!(summary(app.handle(req)), r#"200 /new/a b Some("2") (Some("ours"), None) body"#);
}

#[test]
fn a_scope_sees_its_own_misses_and_a_route_does_not() {
    let caught = get("/<caught(.*)>/end", |req| text(req.param("caught"))).with(prefix("route"));
    let app = App::new([scope("/info/", [caught]).with(prefix("scope"))])
        .with(prefix("app"))
        .not_found(|_| text("lost").with_status(StatusCode::NOT_FOUND))
        .method_not_allowed(|_, allowed| {
            text(format!("{allowed:?}")).with_status(StatusCode::METHOD_NOT_ALLOWED)
        });
    let path = "/info/caught-thing.stuff/end";

    assert_eq!(answer(&app, "/not-found"), "404 app-lost");
    assert_eq!(answer(&app, ""), "404 app-lost");
    assert_eq!(answer(&app, "/info/what"), "404 app-scope-lost");
    assert_eq!(summary(ask(&app, Method::POST, path)), "405 app-scope-[GET, HEAD]");
    assert_eq!(answer(&app, path), "200 app-scope-route-caught-thing.stuff");
}

#[test]
fn a_404_passes_through_the_nearest_scope_and_its_ancestors() {
    let app = App::new([
        scope(
            "/a",
            [scope("/<id>", []).with(|req, next| {
                let id = req.param("id").to_owned();
                next.run(req).with_body(id)
            })],
        )
        .with(prefix("a")),
        scope("/", []).with(prefix("early")),
        scope("/", []).with(prefix("late")),
    ])
    .not_found(says("lost"));
    assert_eq!(answer(&app, "/a/7/x"), "200 a-7");
    assert_eq!(answer(&app, "/a"), "200 a-lost");
    assert_eq!(answer(&app, "/b"), "200 late-lost");
}

#[test]
fn a_405_passes_once_through_each_scope_that_has_the_path() {
    let app = App::new([scope(
        "/",
        [
            scope("/x", [get("/", says("")), put("/", says(""))]).with(prefix("1")),
            scope("/x", [get("/other", says(""))]).with(prefix("no")),
            scope("/x", [post("/", says(""))]).with(prefix("2")),
        ],
    )
    .with(prefix("0"))]);
    assert_eq!(
        summary(ask(&app, Method::DELETE, "/x")),
        "405 0-1-2-Method not allowed for this URL"
    );
}

#[test]
fn variables_go_down_and_come_back_up() {
    let app = App::new([get("/", |req| {
        let number: &i32 = req.variable("number")?;
        Ok(text((number + 1).to_string()).with_variable("note", "from the handler"))
    })])
    .with(|mut req, next| {
        req.set_variable("number", 123);
        let res = next.run(req);
        assert!(res.variable::<i32>("number").is_err());
        let note: &str = res.variable::<&str>("note")?;
        Ok(res.with_header("X-Note", note))
    });
    let res = ask(&app, Method::GET, "/");
    assert_eq!(res.header("x-note"), Some("from the handler"));
    assert_eq!(summary(res), "200 124");
}

#[test]
fn a_variable_can_be_unset_set_replaced_and_taken() {
    let mut req = Request::new(Method::GET, "/");
    assert!(matches!(req.variable::<i32>("v"), Err(VariableError::NotSet { .. })));
    req.set_variable("v", "text");
    assert_eq!(req.variable("v"), Ok(&"text"));
    req.set_variable("v", 123);
    assert_eq!(req.variable("v"), Ok(&123));

    let wrong = req.take_variable::<u8>("v").unwrap_err();
    assert!(matches!(wrong, VariableError::WrongType { .. }));
    assert_eq!(wrong.to_string(), "variable `v` has type `i32`, not `u8`");
    assert_eq!(req.take_variable("v"), Ok(123));
    assert_eq!(req.variable::<i32>("v").unwrap_err().to_string(), "variable `v` is not set");
}

#[test]
fn variables_and_handlers_need_not_be_send_or_clone() {
    struct Token(std::rc::Rc<u8>);
    let shared = std::rc::Rc::new(7);
    let app = App::new([get("/", |req| Ok(req.variable::<Token>("token")?.0.to_string()))])
        .with(move |req, next| next.run(req.with_variable("token", Token(shared.clone()))));
    assert_eq!(answer(&app, "/"), "200 7");
}

#[test]
fn replacing_parts_of_a_response_keeps_its_variables() {
    let res = text("")
        .with_variable("kept", true)
        .with_status(StatusCode::GONE)
        .with_headers(HeaderMap::new())
        .with_body("new");
    assert_eq!(res.variable("kept"), Ok(&true));
}
