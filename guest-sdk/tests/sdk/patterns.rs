//! What each kind of pattern matches, and how bad ones are reported.

use dayfly_sdk::prelude::*;
use dayfly_sdk::{IntoPattern, Pattern};

use crate::{NOT_FOUND, answer, says};

/// The parameters `a` and `b` that a pattern takes from a path, or `None` if it does not match.
pub fn take(pattern: impl IntoPattern, path: &str) -> Option<String> {
    let app = App::new([get(pattern, |req| {
        ["a", "b"].iter().filter_map(|name| req.try_param(name)).collect::<Vec<_>>().join(",")
    })]);
    app.check().unwrap();
    match answer(&app, path).as_str() {
        NOT_FOUND => None,
        found => Some(found.strip_prefix("200 ").unwrap().to_owned()),
    }
}

#[track_caller]
fn takes(pattern: impl IntoPattern, path: &str, params: &str) {
    assert_eq!(take(pattern, path).as_deref(), Some(params));
}

#[track_caller]
fn misses(pattern: impl IntoPattern, path: &str) {
    assert_eq!(take(pattern, path), None);
}

#[test]
fn text_is_literal_and_case_sensitive() {
    takes("/hello-there.png", "/hello-there.png/", "");
    takes("/a+(b)*", "/a+(b)*", "");
    misses("/a.png", "/axpng");
    misses("/hello", "/Hello");
}

#[test]
fn a_route_matches_the_whole_path() {
    misses("/hi/more", "/hello/hi/more");
    misses("/hello/hi", "/hello/hi/more");
    misses("/hel", "/hello");
    misses("/hello", "/hel");
}

#[test]
fn one_trailing_slash_is_ignored_and_a_leading_one_implied() {
    for pattern in ["/hello/", "hello", "/hello"] {
        takes(pattern, "/hello", "");
        takes(pattern, "/hello/", "");
        misses(pattern, "/hello//");
        misses(pattern, "//hello");
    }
}

#[test]
fn literal_text_matches_its_escapes_except_for_slashes() {
    takes("/café au lait", "/caf%C3%a9%20au%20lait", "");
    takes("/admin", "/%61dmin", "");
    takes("/100%", "/100%25", "");
    takes("/%3Cb", "/%3cb", "");
    misses("/a/b", "/a%2Fb");
    misses("/a%2Fb", "/a/b");
    misses("/admin", "/%2561dmin");
}

#[test]
fn a_literal_percent_sign_after_a_regex_is_not_the_start_of_an_escape() {
    misses("/<a(x)>/%2541", "/x/%41");
    misses("/<a(x)>/%25<b>", "/x/%41");
    takes("/<a(x)>/%25<b>", "/x/%2541", "x,41");
    takes("/<a(x)>/100%", "/x/100%", "x");
    takes("/<a(x)>/5%off", "/x/5%off", "x");
}

#[test]
fn a_parameter_takes_a_segment_or_the_rest_of_one() {
    takes("/hello/<a>/<b>/end", "/hello/x-1.y/z/end", "x-1.y,z");
    takes("/v<a>/x", "/v2.1/x", "2.1");
    misses("/<a>", "/x/y");
    misses("/x/<a>", "/x/");
    misses("/x/<a>/y", "/x//y");
}

#[test]
fn parameters_are_decoded_once() {
    takes("/<a>", "/x%2Fy", "x/y");
    takes("/<a>", "/%2541+%C3%A9", "%41+é");
    takes("/<a..>", "/%2541/%20", "%41/ ");
    takes("/<a(.+)>", "/%2541", "%41");
    takes("/<a>", "/%FF%", "\u{FFFD}%");
}

#[test]
fn a_catch_all_takes_the_rest_even_if_there_is_none() {
    takes("/files/<a..>", "/files/x/y.txt", "x/y.txt");
    takes("/files/<a..>", "/files/", "");
    takes("/files/<a..>", "/files", "");
    takes("/<a..>", "/", "");
    takes(r"/<a(\d+)>/<b..>", "/1", "1,");
    misses("/files/<a..>", "/filesx");
}

#[test]
fn a_regex_parameter_takes_what_its_regex_takes() {
    takes("/<a(.*)>", "/hello/hi", "hello/hi");
    takes("/<a(.*)>/end", "/x/end/y/end", "x/end/y");
    takes("/<a(.*?)>/<b(.*)>", "/x/y/z", "x,y/z");
    takes(r"/hello/<a(\w+)>/<b(\w+)>/end", "/hello/x/y/end", "x,y");
    takes(r"/hello/a<a(\w+)>b/<b(.*)>", "/hello/axb/y/z", "x,y/z");
    takes(r"/<a(\d+)>.é/<b>", "/7.%C3%A9/x", "7,x");
    misses(r"/<a(\d+)>.json", "/7xjson");
    misses(r"/<a(\d+)>", "/7x");
    misses("/<a(x|y)>/z", "/x");
}

#[test]
fn brackets_inside_a_regex_do_not_end_it() {
    takes("/<a((x(y))+)>/<b>", "/xyxy/z", "xyxy,z");
    takes(r"/<a(\)[)>]+)>", "/))>", "))>");
    takes("/<a([]()[:digit:]]+)>", "/](1", "](1");
}

#[test]
fn a_whole_pattern_can_be_a_regex() {
    takes(regex(".*"), "/asdhjv.209grn.a0122nvs.a", "");
    takes(regex(r"/hello-there\.png"), "/hello-there.png/", "");
    takes(regex("/(he(.*)o)/<a>"), "/hello/hi", "hi");
    takes(regex("/.*/<a>/end/"), "/hello/hi/end", "hi");
    takes(regex(r"^/(?<a>\d+)-(?P<b>\d+)/$"), "/1-2", "1,2");
    takes(regex("(?i)/HI"), "/hi", "");
    takes(regex("/posts?"), "/post", "");
    takes(regex("/"), "/", "");
    takes(regex("<a..>"), "/x/y", "x/y");
}

#[test]
fn alternatives_stay_anchored() {
    takes(regex("/x|/y"), "/y", "");
    misses(regex("/x|/y"), "/x/more");
    misses(regex("/x|/y"), "/more/y");
}

#[test]
fn a_parameter_outside_the_match_is_empty() {
    takes(regex("/x(/<a>)?"), "/x", "");
    takes(regex("/x/<a>|/y/<a>"), "/x/1", "1");
}

#[test]
fn patterns_can_be_made_at_run_time() {
    takes(format!(r"/v{}/<a(\d+)>", 2), "/v2/7", "7");
    takes(regex(format!("/({})", ["en", "de"].join("|"))), "/de", "");
}

#[test]
fn each_bad_pattern_is_explained() {
    let cases: [(Pattern, &str); _] = [
        ("/<a".into_pattern(), "no closing `>`"),
        ("/<>".into_pattern(), "needs a name"),
        ("/<user-id>".into_pattern(), "letters, digits and `_`"),
        ("/a<a>b".into_pattern(), "only `/` can follow"),
        ("/<a..>/b".into_pattern(), "nothing can follow"),
        ("/<a(x>".into_pattern(), "no closing `)`"),
        ("/<a(x)".into_pattern(), "needs a closing `>`"),
        ("/<a(x)>/<b".into_pattern(), "no closing `>`"),
        ("/<a(x{2,1})>".into_pattern(), "repetition"),
        ("/<a((?!x).*)>".into_pattern(), "look-around is not supported"),
        (regex("/(?<=x)y"), "look-around is not supported"),
        (regex(r"/(x)\1"), "backreferences are not supported"),
        (regex("/x)|(y"), "no opening `(`"),
    ];
    for (pattern, reason) in cases {
        let report = App::new([get(pattern, says(""))]).check().unwrap_err()[0].to_string();
        assert!(report.contains(reason), "{report}");
    }
}

#[test]
fn check_lists_every_bad_pattern_with_its_line() {
    let line = line!();
    let inner = post("/<b", says(""));
    let outer = scope("/<rest..>", [inner]);
    let errors = App::new([get("/good/<a>", says("")), outer]).check().unwrap_err();

    let found: Vec<_> = errors.iter().map(|e| (e.pattern(), e.location().line())).collect();
    assert_eq!(found, [("/<rest..>", line + 2), ("/<b", line + 1)]);
    let start = format!("{}:{}:17: bad pattern `/<b`: ", file!(), line + 1);
    assert!(errors[1].to_string().starts_with(&start), "{}", errors[1]);
}

#[test]
fn a_regex_is_compiled_only_for_a_request_that_reaches_it() {
    let app = App::new([
        get("/bad/<a(*)>", says("")),
        get(regex("/worse/(*)"), says("")),
        post("/<a(*)>", says("")),
        get("/good", says("good")),
    ]);
    assert_eq!(answer(&app, "/good"), "200 good");
    assert_eq!(answer(&app, "/bad/x"), "500 Internal Server Error");
    assert_eq!(answer(&app, "/worse/x"), "500 Internal Server Error");
}

#[test]
fn parameters_of_other_frameworks_are_reported_with_ours() {
    for (pattern, advice) in [
        ("/:id", "`<id>`"),
        ("/a/<b>/{id}/c", "`<id>`"),
        ("/{*rest}", "`<rest..>`"),
        ("/a/*", "`<path..>`"),
    ] {
        let errors = App::new([get(pattern, |_| "")]).check().unwrap_err();
        assert!(errors[0].to_string().contains(advice), "{errors:?}");
    }
    let text = ["/a:b", "/%3Aid", "/:1", r"/<a(\d{2}/*)>"];
    App::new(text.map(|pattern| get(pattern, |_| ""))).check().unwrap();
    assert_eq!(crate::answer(&App::new([get("/:id", |_| "text")]), "/:id"), "200 text");
}
