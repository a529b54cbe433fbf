//! Methods, scopes, and the answers to a miss.

use std::cell::Cell;

use dayfly_sdk::prelude::*;

use crate::{NOT_FOUND, answer, ask, says, summary};

fn allow(app: &App, method: Method, url: &str) -> String {
    let res = ask(app, method, url);
    assert_eq!(res.status(), 405);
    res.header("Allow").unwrap().to_owned()
}

#[test]
fn each_method_has_its_own_route() {
    let named = |name| move |_| empty(StatusCode::OK).with_header("X-Route", name);
    let app = App::new([
        get("/", named("GET")),
        post("/", named("POST")),
        put("/", named("PUT")),
        delete("/", named("DELETE")),
        head("/", named("HEAD")),
        patch("/", named("PATCH")),
        options("/", named("OPTIONS")),
        trace("/", named("TRACE")),
        route("PURGE".parse().unwrap(), "/", named("PURGE")),
    ]);
    for name in "GET POST PUT DELETE HEAD PATCH OPTIONS TRACE PURGE".split(' ') {
        assert_eq!(ask(&app, name.parse().unwrap(), "/").header("X-Route"), Some(name));
    }
    assert_eq!(ask(&app, "get".parse().unwrap(), "/").status(), 405);
}

#[test]
fn a_route_can_take_several_methods_or_all() {
    let app = App::new([
        methods([Method::PUT, Method::PATCH], "/some", says("some")),
        all("/all", says("all")),
    ]);
    assert_eq!(summary(ask(&app, Method::PATCH, "/some")), "200 some");
    assert_eq!(allow(&app, Method::GET, "/some"), "PUT, PATCH");
    assert_eq!(summary(ask(&app, Method::CONNECT, "/all")), "200 all");
}

#[test]
fn the_first_full_match_wins() {
    let app = App::new([
        post("/a", says("post")),
        get("/<any>", says("first")),
        get("/a", says("second")),
    ]);
    assert_eq!(answer(&app, "/a"), "200 first");
}

#[test]
fn a_later_full_match_beats_a_wrong_method() {
    let app = App::new([get("/hello", says("get")), all("/hello", says("all"))]);
    assert_eq!(summary(ask(&app, Method::POST, "/hello")), "200 all");
}

#[test]
fn get_answers_head_with_a_length_and_no_body() {
    let app = App::new([get("/", says("12345")), all("/<rest..>", says("other"))]);
    let res = ask(&app, Method::HEAD, "/");
    assert_eq!(res.header("content-length"), Some("5"));
    assert_eq!(summary(res), "200 ");
}

#[test]
fn a_head_route_beats_its_get_and_keeps_its_length() {
    let app = App::new([
        get("/big", says("body")),
        head("big/", |_| empty(StatusCode::OK).with_header("Content-Length", "900")),
    ]);
    assert_eq!(ask(&app, Method::HEAD, "/big").header("content-length"), Some("900"));
}

#[test]
fn the_root_matches_inside_any_number_of_root_scopes() {
    let root = || get("/", says("root"));
    for route in [root(), scope("/", [root()]), scope("/", [scope("/", [root()])])] {
        let app = App::new([route]);
        assert_eq!(answer(&app, "/"), "200 root");
        assert_eq!(answer(&app, ""), "200 root");
    }
}

#[test]
fn scopes_need_no_particular_slashes() {
    for (outer, inner) in [("/asdf/", "/hi"), ("asdf", "hi")] {
        let app = App::new([scope(outer, [get(inner, says("hi"))])]);
        assert_eq!(answer(&app, "/asdf/hi/"), "200 hi");
    }
}

#[test]
fn scopes_end_at_a_segment() {
    let inner = || [get("/hi", says("")), get("/lo", says("")), get("/", says(""))];
    assert_eq!(answer(&App::new([scope("/hel", inner())]), "/hello/hi"), NOT_FOUND);
    assert_eq!(answer(&App::new([scope("/hel", inner())]), "/hello"), NOT_FOUND);
    assert_eq!(answer(&App::new([scope(regex("/hel"), inner())]), "/hello"), NOT_FOUND);
    assert_eq!(answer(&App::new([scope(r"/<n(\d)>", inner())]), "/1hi"), NOT_FOUND);
    assert_eq!(answer(&App::new([scope(regex("/hello$"), inner())]), "/hello/hi"), NOT_FOUND);
    assert_eq!(answer(&App::new([scope("/hel", [get("/", says(""))])]), "/hel/lo"), NOT_FOUND);
}

#[test]
fn parameters_gather_through_scopes_and_the_later_duplicate_wins() {
    let both = |req: Request| format!("{} {}", req.param("first"), req.param("second"));
    let app =
        App::new([scope("/<first>", [get("/<second>", both), get("/<second>/<first>", both)])]);
    assert_eq!(answer(&app, "/asdf/hello"), "200 asdf hello");
    assert_eq!(answer(&app, "/a/b/c"), "200 c b");
}

#[test]
fn a_regex_scope_is_greedy_and_hands_on_the_rest() {
    let val = || [get("/<val>", |req| text(req.param("val")))];
    let app = App::new([scope(regex("/asdf/([^/])*"), val())]);
    assert_eq!(answer(&app, "/asdf/hello/hi"), "200 hi");
    assert_eq!(answer(&App::new([scope(regex("/.*"), val())]), "/a/b"), NOT_FOUND);
}

#[test]
fn a_scope_without_a_match_leaves_nothing_behind() {
    let app = App::new([
        scope("/<user>", [get("/profile", says(""))]).with(|_, _| StatusCode::FORBIDDEN),
        get("/a/b", |req| format!("{:?}", req.try_param("user"))),
    ]);
    assert_eq!(answer(&app, "/a/b"), "200 None");
}

#[test]
fn misses_are_plain_text_404_and_405() {
    let app = App::new([get("/route", says("")), post("/route", says(""))]);
    assert_eq!(allow(&app, Method::PUT, "/route"), "GET, HEAD, POST");
    assert_eq!(summary(ask(&app, Method::PUT, "/route")), "405 Method not allowed for this URL");
    assert_eq!(answer(&app, "/not-found"), NOT_FOUND);
    let res = ask(&app, Method::GET, "/not-found");
    assert_eq!(res.header("content-type"), Some("text/plain; charset=utf-8"));
}

#[test]
fn allow_gathers_across_scopes_in_order_without_repeats() {
    let app = App::new([
        scope("/hello", [get("/hi", says("")), post(regex(".*"), says(""))]),
        scope(regex("/he.*o/"), [put("/hi", says("")), get("/hi", says(""))]),
    ]);
    assert_eq!(allow(&app, Method::DELETE, "/hello/hi"), "GET, HEAD, POST, PUT");
}

#[test]
fn a_custom_405_may_set_its_own_allow() {
    let app = App::new([get("/", says(""))]).method_not_allowed(|_, allowed| {
        empty(StatusCode::METHOD_NOT_ALLOWED).with_header("Allow", allowed[0].as_str())
    });
    assert_eq!(allow(&app, Method::PUT, "/"), "GET");
}

#[test]
fn what_routes_hold_is_dropped_with_the_app() {
    thread_local!(static DROPPED: Cell<u32> = const { Cell::new(0) });
    /// It has no size, so a closure that holds it looks like a plain function.
    struct Guard;
    impl Drop for Guard {
        fn drop(&mut self) {
            DROPPED.set(DROPPED.get() + 1);
        }
    }
    fn plain() -> Route {
        get("/", |_| text(""))
    }
    fn guarded(guard: Guard) -> Route {
        get("/", move |_| text(std::any::type_name_of_val(&guard)))
    }
    fn wrapped(route: Route, guard: Guard) -> Route {
        route.with(move |_, _| text(std::any::type_name_of_val(&guard)))
    }

    let routes = [
        guarded(Guard),
        wrapped(plain(), Guard),
        scope("/", [plain(), guarded(Guard)]),
        wrapped(scope("/", [plain()]), Guard),
    ];
    for route in routes {
        let app = App::new([plain(), route, plain()]);
        assert_eq!(DROPPED.get(), 0);
        drop(app);
        assert_eq!(DROPPED.replace(0), 1);
    }
}

#[test]
#[should_panic(expected = "no parameter `<nmae>`")]
fn a_misspelt_parameter_panics_with_its_name() {
    answer(&App::new([get("/<name>", |req| text(req.param("nmae")))]), "/x");
}
