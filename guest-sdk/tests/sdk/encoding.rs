//! Percent coding, forms, HTML, and the names of methods and statuses.

use dayfly_sdk::prelude::*;
use dayfly_sdk::{Fields, percent_decode, percent_encode, url_decode, url_encode};

#[test]
fn percent_coding_is_reversible() {
    for (plain, encoded) in [
        ("as/df", "as%2Fdf"),
        ("abcd-._~", "abcd-._~"),
        ("", ""),
        (" :/?#[]@!$&'()*+,;=%", "%20%3A%2F%3F%23%5B%5D%40%21%24%26%27%28%29%2A%2B%2C%3B%3D%25"),
        ("é\n", "%C3%A9%0A"),
    ] {
        assert_eq!(percent_encode(plain), encoded);
        assert_eq!(percent_decode(encoded), plain);
    }
}

#[test]
fn malformed_escapes_stay() {
    assert_eq!(percent_decode("%zz%4%"), "%zz%4%");
}

#[test]
fn url_coding_is_reversible() {
    let cases: [(&str, &[(&str, &str)]); _] = [
        (
            "as%2Fdf=a%26b&as%2Fdf=cd&single=val",
            &[("as/df", "a&b"), ("as/df", "cd"), ("single", "val")],
        ),
        ("a=b", &[("a", "b")]),
        ("asdf=", &[("asdf", "")]),
        ("z=1+2&a=%2B", &[("z", "1 2"), ("a", "+")]),
        ("", &[]),
    ];
    for (encoded, pairs) in cases {
        let fields: Fields = pairs.iter().copied().collect();
        assert_eq!(url_encode(&fields), encoded);
        assert_eq!(url_decode(encoded), fields);
    }
}

#[test]
fn grouping_keeps_the_order_of_values() {
    for (groups, encoded) in [
        (vec![("one", vec!["val"]), ("two", vec!["b", "a"])], "one=val&two=b&two=a"),
        (vec![("three", vec!["a", "b", "c"])], "three=a&three=b&three=c"),
        (vec![], ""),
    ] {
        assert_eq!(url_encode(&Fields::from_grouped(groups.clone())), encoded);
        assert_eq!(Vec::from_iter(url_decode(encoded).grouped()), groups);
    }
}

#[test]
fn escaped_html_has_no_markup() {
    assert_eq!(escape_html(r#"<a b="'">&amp;é"#), "&lt;a b=&quot;&#39;&quot;&gt;&amp;amp;é");
}

#[test]
fn methods_convert_to_and_from_their_names() {
    for (name, method) in
        [("GET", Method::GET), ("POST", Method::POST), ("CONNECT", Method::CONNECT)]
    {
        let req = Request::from_cgi([("REQUEST_METHOD", name)], "").unwrap();
        assert_eq!((req.method(), req.method().as_str()), (&method, name));
    }
}

#[test]
fn statuses_convert_to_and_from_their_codes() {
    let status = |code| empty(StatusCode::from_u16(code).unwrap()).status();
    assert_eq!((status(200), status(409)), (StatusCode::OK, StatusCode::CONFLICT));
    assert_eq!(status(110).as_u16(), 110);
    assert!(status(100).is_informational() && !status(200).is_informational());
}
