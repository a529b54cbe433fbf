//! The ready middleware. The account example's tests look at the log.

use std::time::Duration;

use dayfly_sdk::layers::{
    Cors, Https, aliases, basic_auth, bearer_auth, cors, header_guard, https_only, matches_secret,
};
use dayfly_sdk::prelude::*;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use proptest::{prop_assert_eq, proptest};

use crate::{NOT_FOUND, answer, ask, says, summary};

const ORIGIN: &str = "https://a.example";

fn open() -> App {
    App::new([all("/<rest..>", says("in"))])
}

fn send(app: &App, method: Method, headers: &[(&str, &str)]) -> Response {
    let req = Request::new(method, "/").with_env("KEY", "k1\n").with_env("EMPTY", "");
    app.handle(headers.iter().fold(req, |req, (name, value)| req.with_header(name, value)))
}

fn authorize(app: &App, value: &str) -> Response {
    send(app, Method::GET, &[("Authorization", value)])
}

fn preflight(settings: Cors, origin: &str) -> Response {
    let headers = [
        ("Origin", origin),
        ("Access-Control-Request-Method", "PUT"),
        ("Access-Control-Request-Headers", "authorization"),
    ];
    send(&open().with(cors(settings)), Method::OPTIONS, &headers)
}

/// `Vary` and the `Access-Control-*` headers, sorted, without that prefix.
fn sharing(res: &Response) -> Vec<String> {
    let line = |(name, value): (&dayfly_sdk::http::HeaderName, &dayfly_sdk::http::HeaderValue)| {
        let name = name.as_str();
        let name = name.strip_prefix("access-control-").or((name == "vary").then_some(name))?;
        Some(format!("{name}: {}", value.to_str().unwrap()))
    };
    let mut lines: Vec<_> = res.headers().iter().filter_map(line).collect();
    lines.sort();
    lines
}

#[test]
fn a_default_preflight_allows_the_usual_methods_and_the_headers_asked_for() {
    let res = preflight(Cors::any_origin(), ORIGIN);
    let expected = [
        "allow-headers: authorization",
        "allow-methods: GET, HEAD, PUT, PATCH, POST, DELETE",
        "allow-origin: *",
        "vary: Access-Control-Request-Headers",
    ];
    assert_eq!(sharing(&res), expected);
    assert_eq!(summary(res), "204 ");
}

#[test]
fn a_preflight_tells_its_settings_only_to_an_allowed_origin() {
    let settings = Cors::origins([ORIGIN])
        .with_methods([Method::PUT])
        .with_headers([""; 0])
        .with_exposed_headers(["ETag"])
        .with_credentials(true)
        .with_max_age(Duration::from_secs(9));
    let expected = [
        "allow-credentials: true",
        "allow-methods: PUT",
        "allow-origin: https://a.example",
        "max-age: 9",
        "vary: Origin",
    ];
    assert_eq!(sharing(&preflight(settings.clone(), ORIGIN)), expected);
    assert_eq!(sharing(&preflight(settings, "https://a.example.org")), ["vary: Origin"]);
}

#[test]
fn options_without_a_requested_method_reaches_the_handler() {
    let app = open().with(cors(Cors::origins(["*"])));
    let res = send(&app, Method::OPTIONS, &[("Origin", ORIGIN)]);
    assert_eq!(sharing(&res), ["allow-origin: *"]);
    assert_eq!(summary(res), "200 in");
}

#[test]
fn cors_merges_vary_for_every_origin_and_keeps_variables() {
    let app =
        App::new([get("/", |_| text("").with_header("Vary", "Accept").with_variable("n", 1))])
            .with(cors(
                Cors::origin_if(|origin| origin == ORIGIN).with_exposed_headers(["A", "B"]),
            ));
    let res = send(&app, Method::GET, &[("Origin", ORIGIN)]);
    let expected =
        ["allow-origin: https://a.example", "expose-headers: A, B", "vary: Accept, Origin"];
    assert_eq!(sharing(&res), expected);
    assert_eq!(res.variable("n"), Ok(&1));
    for headers in [&[("Origin", "null")][..], &[]] {
        assert_eq!(sharing(&send(&app, Method::GET, headers)), ["vary: Accept, Origin"]);
    }
}

#[test]
fn credentials_for_every_origin_are_refused() {
    assert_eq!(preflight(Cors::any_origin().with_credentials(true), ORIGIN).status(), 500);
}

#[test]
fn a_header_guard_names_the_header() {
    let app = open().with(header_guard("X-Key", |req, key| matches_secret(req, "KEY", key)));
    let with_key = |key| summary(send(&app, Method::GET, &[("x-key", key)]));
    assert_eq!(with_key("k1"), "200 in");
    for wrong in ["", "k", "k2", "k11"] {
        assert_eq!(with_key(wrong), "403 The header `X-Key` is not accepted");
    }
    assert_eq!(answer(&app, "/"), "403 The header `X-Key` is required");
}

#[test]
fn a_secret_that_is_missing_or_from_the_client_lets_no_one_in() {
    for (variable, given) in [("UNSET", ""), ("EMPTY", ""), ("HTTP_HOST", "localhost")] {
        let app = open().with(header_guard("X-Key", |req, key| matches_secret(req, variable, key)));
        assert_eq!(send(&app, Method::GET, &[("X-Key", given)]).status(), 500);
    }
}

#[test]
fn basic_reads_the_examples_of_rfc_7617() {
    let app = App::new([get("/", |req| Ok(text(req.variable::<String>("who")?.clone())))]).with(
        basic_auth("r", |req, user, password| {
            req.set_variable("who", format!("{user}|{password}"));
            Ok(true)
        }),
    );
    let who = |value| summary(authorize(&app, value));
    assert_eq!(who("Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="), "200 Aladdin|open sesame");
    assert_eq!(who("bASIC  dGVzdDoxMjPCow=="), "200 test|123£");
    assert_eq!(who("Basic YTpiOmM="), "200 a|b:c");
    // No colon, a line break, not UTF-8, not Base64, nothing, and another scheme.
    for bad in ["Basic YQ==", "Basic YQo6Yg==", "Basic /zph", "Basic !", "Basic", "Bearer YTpi"] {
        assert_eq!(authorize(&app, bad).status(), 401, "{bad}");
    }
}

#[test]
fn the_challenge_is_quoted_and_goes_on_a_custom_error_page() {
    let app = open()
        .with(basic_auth(r#"a "b" \"#, |_, _, _| Ok(false)))
        .on_error(|error, _| text("custom").with_status(error.status()));
    let res = authorize(&app, "Basic YTpi");
    assert_eq!(
        res.header("www-authenticate"),
        Some(r#"Basic realm="a \"b\" \\", charset="UTF-8""#)
    );
    assert_eq!(summary(res), "401 custom");
}

#[test]
fn bearer_reports_an_error_only_for_a_token_that_was_sent() {
    let app = open().with(bearer_auth("api", |req, token| matches_secret(req, "KEY", token)));
    assert_eq!(summary(authorize(&app, "bearer k1")), "200 in");
    for (value, detail) in [("Bearer k2", r#", error="invalid_token""#), ("Basic k1", ""), ("", "")]
    {
        let res = authorize(&app, value);
        assert_eq!(res.status(), 401);
        assert_eq!(
            res.header("www-authenticate").unwrap(),
            format!(r#"Bearer realm="api"{detail}"#)
        );
    }
}

#[test]
fn plain_reads_are_redirected_and_plain_writes_refused() {
    let app =
        open().with(https_only(Https::new().with_port(8443).with_hsts(Duration::from_secs(9))));
    let res =
        app.handle(Request::new(Method::GET, "http://[::1]:81/a%2F?b").with_mount_point("/m"));
    assert_eq!(res.status(), 308);
    assert_eq!(res.header("location"), Some("https://[::1]:8443/m/a%2F?b"));
    assert_eq!(res.header("strict-transport-security"), None);
    assert_eq!(ask(&app, Method::POST, "/").status(), 403);

    let res = ask(&app, Method::POST, "https://example.com/");
    assert_eq!(res.header("strict-transport-security"), Some("max-age=9"));
    assert_eq!(summary(res), "200 in");
}

#[test]
fn only_the_nearest_proxy_is_believed_and_only_when_trusted() {
    for (trusted, value, status) in
        [(false, "https", 308), (true, "https", 200), (true, "https, http", 308)]
    {
        let app = open().with(https_only(Https::new().with_trusted_proxy(trusted)));
        assert_eq!(send(&app, Method::GET, &[("X-Forwarded-Proto", value)]).status(), status);
    }
}

#[test]
fn aliases_match_whole_segments_once_and_keep_the_query_and_guards() {
    let app = App::new([
        get("/new/<rest..>", |req| text(format!("{}?{}", req.raw_path(), req.raw_query()))),
        get("/admin", says("in")).with(header_guard("X-Key", |_, _| Ok(true))),
    ])
    .with(aliases([
        ("/é", "/new/e"),
        ("/old/...", "/new"),
        ("/twice", "/é"),
        ("/door", "/admin"),
    ]));
    assert_eq!(answer(&app, "/%C3%A9/?q=1"), "200 /new/e?q=1");
    assert_eq!(answer(&app, "/old/a%2Fb/c"), "200 /new/a%2Fb/c?");
    assert_eq!(ask(&app, Method::GET, "/door").status(), 403);
    for path in ["/older", "/old%2Fa", "/é/x", "/twice"] {
        assert_eq!(answer(&app, path), NOT_FOUND, "{path}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(7617),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_other_authorization_passes(value in "(Basic|Bearer|)[ \t]{0,2}(YTpi|k1|[aY=:é ]){0,3}") {
        let words: Vec<_> = value.split_ascii_whitespace().collect();
        let is = |scheme: &str, word| words == [scheme, word] && value[scheme.len()..].starts_with(' ');
        let basic = open().with(basic_auth("r", |_, user, word| Ok((user, word) == ("a", "b"))));
        let bearer = open().with(bearer_auth("r", |_, token| Ok(token == "k1")));
        prop_assert_eq!(authorize(&basic, &value).status() == 200, is("Basic", "YTpi"));
        prop_assert_eq!(authorize(&bearer, &value).status() == 200, is("Bearer", "k1"));
    }
}

#[test]
fn csrf_refuses_unsafe_requests_from_other_origins() {
    use dayfly_sdk::layers::{Csrf, csrf};
    let app =
        App::new([all("/", |_| "")]).with(csrf(Csrf::new().with_origin("https://friend.test/")));
    for (method, url, site, origin, status) in [
        ("POST", "https://a.test", "", "", 200),
        ("POST", "https://a.test", "same-origin", "null", 200),
        ("POST", "https://a.test", "same-site", "https://b.a.test", 403),
        ("DELETE", "https://a.test", "cross-site", "", 403),
        ("GET", "https://a.test", "cross-site", "https://b.test", 200),
        ("POST", "https://a.test", "cross-site", "https://friend.test", 200),
        ("POST", "http://a.test:81", "", "http://a.test:81", 200),
        ("POST", "http://a.test", "", "https://a.test", 200),
        ("POST", "https://a.test", "", "http://a.test", 403),
        ("POST", "http://a.test", "", "http://a.test:81", 403),
        ("POST", "http://a.test", "", "null", 403),
    ] {
        let mut req = Request::new(method.parse().unwrap(), url);
        for (name, value) in [("Sec-Fetch-Site", site), ("Origin", origin)] {
            if !value.is_empty() {
                req.set_header(name, value);
            }
        }
        assert_eq!(app.handle(req).status(), status, "{method} {url} {site} {origin}");
    }
}
