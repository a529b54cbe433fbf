//! The parsers, on seeded random input.

use dayfly_sdk::prelude::*;
use dayfly_sdk::{percent_encode, url_encode};
use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, Strategy};
use proptest::test_runner::RngSeed;
use proptest::{prop_assert, prop_assert_eq, proptest};

use crate::patterns::take;
use crate::{ask, says};

/// Patterns made of the pieces that the parsers treat specially.
fn wild_pattern() -> impl Strategy<Value = String> {
    r"(/|/|a|é|%|%41|<a>|<b\.\.>|<a\(|\)>|<|>|\(|\)|\(\?<|\[|\]|\^|\$|\\|\||\*|\.){0,8}"
}

fn shows(req: Request) -> Response {
    text(format!("{:?} {:?}", req.try_param("a"), req.try_param("b")))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(3875),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Inside a group, the same class goes to the regex engine.
    #[test]
    fn a_repeated_class_matches_as_its_regex_does(
        class in r"\\d|\\w|\[(a|0-9|a-c|c-a|\\d|_|\.|-|\^|/|\+-9){1,3}\]",
        count in r"\+|\+|\*|\+\?|\{[0-3](,[0-3]?)?\}",
        rest in r"|/a|/<b>|/<b\(\\d\+\)>|/<b\.\.>|a",
        path in "/(a|b|1|2|_|-|%41|a\\.){0,3}(|/|/a|/1|/a/b)",
    ) {
        for build in [|p| get(p, shows), |p| scope(p, [get("/<b..>", shows)])] as [fn(String) -> Route; 2] {
            let [direct, compiled] = [format!("{class}{count}"), format!("(?:{class}{count})")]
                .map(|regex| App::new([build(format!("/<a({regex})>{rest}"))]))
                .map(|app| app.check().ok().map(|()| crate::answer(&app, &path)));
            prop_assert_eq!(direct, compiled);
        }
    }

    #[test]
    fn a_pattern_that_passes_the_check_never_fails_a_request(
        pattern in wild_pattern(),
        path in "(/|a|A|é|%|%41|%C3|%2F){0,6}",
    ) {
        for route in [
            get(pattern.clone(), says("")),
            get(regex(pattern.clone()), says("")),
            scope(pattern.clone(), [get("/<rest..>", says(""))]),
            scope(regex(pattern.clone()), [get("/<rest..>", says(""))]),
        ] {
            let app = App::new([route]);
            let status = ask(&app, Method::GET, &path).status();
            prop_assert!(status == 200 || status == 404 || app.check().is_err());
        }
    }

    #[test]
    fn any_encoded_text_comes_back_as_a_parameter(a in "(?s).{1,8}", b in "(?s).{1,8}") {
        let path = format!("/x/{}/{}", percent_encode(&a), percent_encode(&b));
        for pattern in ["/x/<a>/<b>", "/x/<a>/<b..>", "/x/<a([^/]+)>/<b>"] {
            prop_assert_eq!(take(pattern, &path), Some(format!("{a},{b}")));
        }
    }

    #[test]
    fn text_matches_alike_before_and_after_a_regex(
        pattern in r"(/|a|\.|é|%61|%2F|%25){0,2}(/<a>|/<a>/a|/<a\.\.>)?",
        path in r"(/|a|\.|é|%61|%2f|%2E|%C3%a9|%25){0,4}",
    ) {
        let path = format!("/x{path}");
        prop_assert_eq!(take(format!("/x{pattern}"), &path), take(format!("/<x(x)>{pattern}"), &path));
    }

    #[test]
    fn any_encoded_pairs_come_back_as_the_query(pairs in vec(("(?s).{0,4}", "(?s).{0,4}"), 0..4)) {
        let req = Request::new(Method::GET, format!("/?{}", url_encode(pairs.clone())));
        prop_assert_eq!(req.queries(), &pairs.into_iter().collect());
    }

    #[test]
    fn a_header_variable_reads_the_same_with_and_without_the_map(
        headers in vec(("[AB_]{1,3}", "[ -~é]{0,4}"), 0..6),
        name in "[abAB_-]{1,3}",
    ) {
        let wanted = name.to_uppercase().replace('-', "_");
        let expected = headers.iter().rfind(|(known, _)| *known == wanted).map(|(_, value)| &**value);
        let variables = headers.iter().map(|(name, value)| (format!("HTTP_{name}"), &**value));
        let req = Request::from_cgi(variables.chain([("REQUEST_METHOD".into(), "GET")]), "").unwrap();
        prop_assert_eq!(req.header(&name), expected);
        req.headers();
        prop_assert_eq!(req.header(&name), expected);
    }

    /// Enough changes that some responses outgrow their list of headers.
    #[test]
    fn a_response_has_the_same_headers_with_and_without_the_map(
        changes in vec(("[abAB_-]{1,2}|Content-Type", "[a \t\n\x7Fé]{0,3}", proptest::bool::weighted(0.3)), 0..60),
    ) {
        let mut mapped = text("");
        mapped.headers_mut();
        let [listed, mapped] = [text(""), mapped].map(|res| {
            changes.iter().fold(res, |res, (name, value, replaces)| match replaces {
                true => res.with_header(name, value),
                false => res.with_appended_header(name, value),
            })
        });
        prop_assert_eq!(listed.headers(), mapped.headers());
    }

    #[test]
    fn any_host_header_gives_an_origin_that_is_only_an_origin(host in r"[a1:\[\]/@#. é]{0,8}") {
        let origin = Request::new(Method::GET, "/").with_header("Host", host).origin();
        let authority = origin.strip_prefix("http://").unwrap();
        prop_assert!(!authority.is_empty() && !authority.contains(['/', '@', '#', ' ']));
    }

    #[test]
    fn a_local_redirect_is_always_a_path_on_this_host(path in r"[/\\\t\r\n a.:@?#]{0,6}") {
        let res = redirect_local(path, &Request::new(Method::GET, "/"));
        let location = res.header("location").unwrap();
        prop_assert!(location.starts_with('/') && !location.starts_with("//"));
        prop_assert!(location.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\'));
    }
}
