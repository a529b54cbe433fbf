//! Content negotiation. Section numbers are those of RFC 9110.

use dayfly_sdk::negotiate::{self, charset, encoding, language, media_type};
use dayfly_sdk::prelude::*;
use proptest::collection::vec;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use proptest::{prop_assert_eq, proptest};

fn with(name: &str, value: &str) -> Request {
    Request::new(Method::GET, "/").with_header(name, value)
}

fn best<const N: usize>(accept: &str, offers: [&'static str; N]) -> Option<&'static str> {
    media_type(&with("Accept", accept)).best(offers)
}

fn unchosen() -> Response {
    panic!("a branch ran that was not chosen")
}

#[test]
fn qualities_are_those_of_the_table_in_12_5_1() {
    let req = with(
        "Accept",
        "text/*;q=0.3, text/plain;q=0.7, text/plain;format=flowed, \
         text/plain;format=fixed;q=0.4, */*;q=0.5",
    );
    for (offer, quality) in [
        ("text/plain;format=flowed", 1.0),
        ("text/plain", 0.7),
        ("text/html", 0.3),
        ("image/jpeg", 0.5),
        ("text/plain;format=fixed", 0.4),
        // The table prints 0.7, which erratum 7138 corrects.
        ("text/html;level=3", 0.3),
    ] {
        assert_eq!(media_type(&req).quality(offer), quality, "{offer}");
    }
}

#[test]
fn media_types_are_chosen_as_in_12_5_1() {
    let audio = "audio/*; q=0.2, audio/basic";
    assert_eq!(best(audio, ["audio/ogg", "audio/basic"]), Some("audio/basic"));
    assert_eq!(best(audio, ["text/html", "audio/ogg"]), Some("audio/ogg"));

    let texts = "text/plain; q=0.5, text/html, text/x-dvi; q=0.8, text/x-c";
    assert_eq!(best(texts, ["text/x-dvi", "text/x-c", "text/html"]), Some("text/x-c"));
    assert_eq!(best(texts, ["text/plain", "text/x-dvi"]), Some("text/x-dvi"));

    let ranges = "text/*, text/plain, text/plain;format=flowed, */*";
    let rising = ["image/png", "text/html", "text/plain", "text/plain;format=flowed"];
    for count in 1..=rising.len() {
        let chosen = media_type(&with("Accept", ranges)).best(rising[..count].iter().copied());
        assert_eq!(chosen, Some(rising[count - 1]));
    }
}

#[test]
fn the_spellings_of_8_3_1_are_one_type() {
    let spellings = [
        "text/html;charset=utf-8",
        r#"Text/HTML;Charset="utf-8""#,
        r#"text/html; charset="utf-8""#,
        "text/html;charset=UTF-8",
    ];
    for range in spellings {
        for offer in spellings.into_iter().chain(["text/html"]) {
            assert_eq!(best(range, ["text/html;charset=latin1", offer]), Some(offer));
        }
    }
}

#[test]
fn charsets_are_rated_as_in_12_5_2() {
    let req = with("Accept-Charset", "iso-8859-5, unicode-1-1;q=0.8");
    let qualities = ["ISO-8859-5", "unicode-1-1", "utf-8"].map(|it| charset(&req).quality(it));
    assert_eq!(qualities, [1.0, 0.8, 0.0]);
}

#[test]
fn codings_are_chosen_as_in_12_5_3() {
    for (header, of_all, without_gzip) in [
        ("compress, gzip", "compress", Some("identity")),
        ("", "identity", Some("identity")),
        ("*", "br", Some("br")),
        ("compress;q=0.5, gzip;q=1.0", "gzip", Some("identity")),
        ("gzip;q=1.0, identity; q=0.5, *;q=0", "gzip", Some("identity")),
        ("x-gzip, *;q=0", "gzip", None),
        ("gzip, identity;q=0", "gzip", None),
    ] {
        let req = with("Accept-Encoding", header);
        assert_eq!(encoding(&req).best(["br", "identity", "compress", "gzip"]), Some(of_all));
        assert_eq!(encoding(&req).best(["br", "identity"]), without_gzip, "{header}");
    }
}

#[test]
fn languages_are_rated_as_in_12_5_4() {
    let req = with("Accept-Language", "da, en-gb;q=0.8, en;q=0.7");
    let qualities = ["da", "en-GB", "en-US", "en", "dav"].map(|it| language(&req).quality(it));
    assert_eq!(qualities, [1.0, 0.8, 0.7, 0.7, 0.0]);
}

#[test]
fn zero_forbids_and_a_malformed_weight_drops_its_range() {
    assert_eq!(best("*/*, a/a;Q=0.000", ["a/a"]), None);
    assert_eq!(best("*/*;q=0, a/a;q=0.0001", ["b/b", "a/a"]), Some("a/a"));
    assert_eq!(best("a/a;q=0.1, *; q=.2", ["a/a", "b/b"]), Some("b/b"));
    for weight in ["2", "1.5", "-1", "NaN", "", ".", "0.é"] {
        assert_eq!(best(&format!("a/a;q={weight}, b/b;q=0.1"), ["a/a", "b/b"]), Some("b/b"));
    }
}

#[test]
fn quotes_hide_separators() {
    let offer = r#"a/a;v="1,\";q=0""#;
    assert_eq!(best(&format!("{offer}, b/b;q=0.5"), ["b/b", "a/a", offer]), Some(offer));
}

#[test]
fn an_absent_header_takes_the_first_offer() {
    let req = Request::new(Method::GET, "/");
    for subject in [media_type, language, charset, encoding] {
        assert_eq!(subject(&req).offer("x", || 1).offer("y", || 2).choose().unwrap(), ("x", 1));
    }
}

#[test]
fn nested_choices_each_label_the_response() {
    let req = with("Accept", "text/csv").with_header("Accept-Language", "de");
    let body = || text("x").with_header("Vary", "Origin, accept");
    let in_charset = || charset(&req).offer("iso-8859-1", body).respond();
    let in_coding = || encoding(&req).offer("gzip", in_charset).respond();
    let in_language = || language(&req).offer("de-CH", in_coding).respond();
    let res = media_type(&req)
        .offer("text/html", || Ok(unchosen()))
        .offer("text/csv", in_language)
        .respond()
        .unwrap();
    assert_eq!(res.header("content-type"), Some("text/csv; charset=iso-8859-1"));
    assert_eq!(res.header("content-language"), Some("de-CH"));
    assert_eq!(res.header("content-encoding"), Some("gzip"));
    let vary = "Origin, accept, Accept-Charset, Accept-Encoding, Accept-Language";
    assert_eq!(res.header("vary"), Some(vary));
}

#[test]
fn identity_and_a_branchs_failure_vary_without_a_label() {
    let req = Request::new(Method::GET, "/");
    let plain = encoding(&req).offer("identity", || "x").respond().unwrap();
    assert_eq!(
        (plain.header("content-encoding"), plain.header("vary")),
        (None, Some("Accept-Encoding"))
    );
    let gone = || text("<b>").with_status(StatusCode::GONE);
    let gone = media_type(&req).offer("text/html", gone).respond().unwrap();
    assert_eq!(gone.header("content-type"), Some("text/plain; charset=utf-8"));
    assert_eq!(gone.header("vary"), Some("Accept"));
}

#[test]
fn no_match_is_a_406_unless_there_is_a_fallback() {
    let req = with("Accept-Language", "fi, en;q=0");
    let offers = || language(&req).offer("en", unchosen).offer("de", || text("Hallo"));
    let error = offers().respond().unwrap_err();
    assert_eq!(error.status(), 406);
    assert_eq!(error.message(), "The Accept-Language header allows none of: en, de");
    assert_eq!(offers().or_first().choose().unwrap().0, "de");
}

#[test]
fn a_parser_is_chosen_whatever_the_case_and_the_extra_parameters() {
    let parse = |content_type| {
        negotiate::body(&with("Content-Type", content_type))
            .parser("text/*", || Ok("text"))
            .parser("text/csv; header=present", || Ok("table"))
            .parser("application/json", || Ok("json"))
            .parse()
    };
    assert_eq!(parse("Application/JSON ; charset=UTF-8").unwrap(), "json");
    assert_eq!(parse(r#"text/csv; a=b; Header="Present""#).unwrap(), "table");
    assert_eq!(parse("text/csv").unwrap(), "text");
    for unknown in ["", "*/*", "application/*", "application/jsonp"] {
        assert_eq!(parse(unknown).unwrap_err().status(), 415, "{unknown}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(9110),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_highest_weight_wins_and_then_the_earliest_offer(weights in vec(0..4_usize, 4)) {
        let offers = ["a/a", "a/b", "b/a", "b/b"];
        let ranges = offers.iter().zip(&weights).rev().map(|(it, q)| format!("{it} ; q=0.00{q},"));
        let top = weights.iter().max().filter(|top| **top > 0);
        let expected = weights.iter().position(|q| Some(q) == top).map(|index| offers[index]);
        prop_assert_eq!(best(&ranges.collect::<String>(), offers), expected);
    }

    #[test]
    fn any_header_picks_an_offer_of_the_top_quality(
        header in r#"(a/b|a|é|\*|/|-|,|;|;q=|=|0|1|\.|"|\\| |x-gzip){0,14}"#,
    ) {
        let req = with("Accept", &header)
            .with_header("Accept-Language", &header)
            .with_header("Accept-Charset", &header)
            .with_header("Accept-Encoding", &header);
        let offers = ["a/b", "a", "é-a", "gzip"];
        for preferences in [media_type, language, charset, encoding].map(|subject| subject(&req)) {
            let top = offers.map(|it| preferences.quality(it)).into_iter().fold(0.0, f32::max);
            let chosen = preferences.best(offers).map(|it| preferences.quality(it));
            prop_assert_eq!(chosen, Some(top).filter(|top| *top > 0.0 && *top <= 1.0));
        }
    }
}

#[test]
fn a_language_falls_back_to_a_shorter_one_that_is_not_rated_itself() {
    for (header, best) in [
        ("de-CH", Some("de")),
        ("de-CH-1996, en;q=0.5", Some("de")),
        ("de-AT;q=0.1, de-CH, *;q=0.5", Some("de")),
        ("de-CH, en;q=0.9, de;q=0.8", Some("en")),
        ("de-CH, de;q=0", None),
        ("de-CH;q=0, en;q=0.1, *", Some("de")),
        ("den", None),
    ] {
        assert_eq!(language(&with("Accept-Language", header)).best(["en", "de"]), best, "{header}");
    }
}
