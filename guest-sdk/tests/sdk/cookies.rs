//! Reading and setting cookies.

use std::time::{Duration, UNIX_EPOCH};

use dayfly_sdk::cookies::{Cookie, SameSite};
use dayfly_sdk::prelude::*;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use proptest::{prop_assert, prop_assert_eq, proptest};

use crate::ask;

pub fn line(cookie: Cookie) -> String {
    text("").with_cookie(cookie).header("set-cookie").unwrap().to_owned()
}

/// What a browser sends back.
pub fn returned(cookie: Cookie) -> String {
    line(cookie).split(';').next().unwrap().to_owned()
}

fn sent(header: &str) -> Request {
    Request::new(Method::GET, "/").with_header("Cookie", header)
}

#[test]
fn every_attribute_is_written() {
    let cookie = Cookie::new("a", "1")
        .with_http_only(true)
        .with_same_site(SameSite::Lax)
        .with_partitioned(true)
        .with_path("/p")
        .with_domain("example.com")
        .with_max_age(Duration::from_secs(5))
        .with_expires(UNIX_EPOCH + Duration::from_secs(1_000_000_000));
    assert_eq!(
        line(cookie),
        "a=1; HttpOnly; SameSite=Lax; Partitioned; Secure; Path=/p; Domain=example.com; \
         Max-Age=5; Expires=Sun, 09 Sep 2001 01:46:40 GMT"
    );
}

#[test]
fn a_removal_is_empty_and_long_expired() {
    let expected = "a=; Path=/; Max-Age=0; Expires=Thu, 01 Jan 1970 00:00:00 GMT";
    assert_eq!(line(Cookie::removal("a")), expected);
}

#[test]
fn a_time_beyond_the_calendar_is_its_last_second() {
    let cookie = Cookie::new("a", "").with_expires(UNIX_EPOCH + Duration::from_secs(1 << 39));
    assert!(line(cookie.with_max_age(Duration::MAX)).ends_with("31 Dec 9999 23:59:59 GMT"));
}

#[test]
fn secure_is_set_where_browsers_insist() {
    let cross_site = Cookie::new("a", "").with_same_site(SameSite::None);
    for cookie in [cross_site, Cookie::new("__Host-a", ""), Cookie::new("__Secure-a", "")] {
        assert!(line(cookie.with_secure(false)).contains("; Secure"));
    }
}

#[test]
fn a_cookie_that_browsers_would_drop_is_a_500() {
    let status = |cookie: Cookie| {
        let app = App::new([get("/", move |_| text("").with_cookie(cookie.clone()))]);
        ask(&app, Method::GET, "/").status()
    };
    assert_eq!(status(Cookie::new("a", "x".repeat(4095))), 200);
    assert_eq!(status(Cookie::new("a", "x".repeat(4096))), 500);
    assert_eq!(status(Cookie::new("__Host-a", "").with_path("/p")), 500);
    for name in ["", "a b", "a=b", "a;b", "é"] {
        assert_eq!(status(Cookie::new(name, "")), 500, "{name}");
    }
}

#[test]
fn odd_pairs_do_not_hide_the_others() {
    let req = sent(r#"flag; =x;; a="1"; b = x=y+z ; %5F_Host-c=3; a=2"#);
    let expected = [("a", "1"), ("b", "x=y+z"), ("%5F_Host-c", "3"), ("a", "2")];
    assert_eq!(req.cookies(), expected.into_iter().collect());
    assert_eq!(req.cookie("a").as_deref(), Some("1"));
    assert_eq!((req.cookie("A"), req.cookie("__Host-c")), (None, None));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(6265),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_value_comes_back(value in r#"(?s)(.|[ ";,%=\\]|%41){0,8}"#) {
        let req = sent(&format!("x=1; {}; y=2", returned(Cookie::new("a", &value))));
        prop_assert_eq!(req.cookies(), [("x", "1"), ("a", &value), ("y", "2")].into_iter().collect());
    }

    #[test]
    fn no_text_adds_an_attribute(text in "[a; =\r\n]{1,8}") {
        let line = line(Cookie::new("a", &text).with_path(&text).with_domain(&text));
        prop_assert_eq!(line.split(';').count(), 3);
    }

    #[test]
    fn any_header_gives_only_named_cookies(header in r#"[a=; "%é]{0,12}"#) {
        let cookies = sent(&header).cookies();
        prop_assert!(cookies.iter().all(|(name, _)| !name.is_empty() && !name.contains([';', '='])));
    }
}
