//! URL-encoded forms, to and from structs.

use std::collections::BTreeMap;

use dayfly_sdk::form::{decode, encode};
use dayfly_sdk::prelude::*;
use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, any};
use proptest::test_runner::RngSeed;
use proptest::{option, prop_assert_eq, proptest};
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Order {
    name: String,
    count: Option<i32>,
    note: Option<String>,
    size: Option<Size>,
    tags: Vec<String>,
    gift: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Size {
    Small,
}

fn order(encoded: &str) -> Order {
    decode(encoded).unwrap()
}

fn posted(content_type: &str, body: &str) -> Result<Order> {
    Request::new(Method::POST, "/").with_header("Content-Type", content_type).with_body(body).form()
}

#[test]
fn an_untouched_form_is_empty_and_not_an_error() {
    assert_eq!(order("name=&count=&note=&size="), Order::default());
    assert_eq!(order("name=&submit=Send"), Order::default());
}

#[test]
fn a_filled_form_keeps_the_order_of_repeated_keys() {
    let order = order("tags=b&name=Zo%C3%AB+%2B&count=-2&tags=a&size=small&gift=on&tags=");
    assert_eq!((&*order.name, order.count, order.size), ("Zoë +", Some(-2), Some(Size::Small)));
    assert_eq!(order.tags, ["b", "a", ""]);
    assert!(order.gift);
}

#[test]
fn checkboxes_and_flags_are_read_in_their_usual_spellings() {
    for ticked in ["gift", "gift=on", "gift=TRUE", "gift=1", "gift=0&gift=1"] {
        assert!(order(&format!("name=&{ticked}")).gift, "{ticked}");
    }
    for unticked in ["", "gift=off", "gift=false", "gift=0"] {
        assert!(!order(&format!("name=&{unticked}")).gift, "{unticked}");
    }
}

#[test]
fn an_error_names_its_field() {
    for (encoded, field) in [
        ("count=1", "name"),
        ("name=a&name=b", "name"),
        ("name=&count=1.5", "count"),
        ("name=&count=2147483648", "count"),
        ("name=&size=huge", "size"),
        ("name=&gift=perhaps", "gift"),
    ] {
        let error = decode::<Order>(encoded).unwrap_err();
        assert_eq!(error.field(), Some(field), "{encoded}");
        assert!(error.to_string().contains(&format!("`{field}`")), "{error}");
    }
}

#[test]
fn serdes_attributes_hold() {
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(deny_unknown_fields, rename_all = "kebab-case")]
    struct Search {
        #[serde(default = "ten")]
        per_page: u8,
        #[serde(alias = "t")]
        tag_ids: Vec<u8>,
    }
    fn ten() -> u8 {
        10
    }
    assert_eq!(decode("t=1"), Ok(Search { per_page: 10, tag_ids: vec![1] }));
    assert_eq!(decode("per-page=3"), Ok(Search { per_page: 3, tag_ids: vec![] }));
    assert_eq!(decode::<Search>("tag-ids=1&tag-ids=x").unwrap_err().field(), Some("tag-ids"));
    assert_eq!(decode::<Search>("other=1").unwrap_err().field(), Some("other"));
}

#[test]
fn a_number_must_be_finite() {
    assert_eq!(decode("a=1e3"), Ok(BTreeMap::from([("a".to_owned(), 1000.0)])));
    for number in ["NaN", "inf", "1e999"] {
        assert!(decode::<BTreeMap<String, f64>>(format!("a={number}")).is_err(), "{number}");
    }
}

#[test]
fn a_request_fails_with_the_status_for_its_fault() {
    let form = "Application/X-WWW-Form-URLEncoded ; charset=UTF-8";
    assert_eq!(posted(form, "name=Ada").unwrap().name, "Ada");
    let error = posted(form, "").unwrap_err();
    assert_eq!((error.status().as_u16(), error.message()), (422, "The field `name` is missing"));
    assert_eq!(posted("application/json", "name=Ada").unwrap_err().status(), 415);
    assert_eq!(Request::new(Method::GET, "/?a").query_as::<Order>().unwrap_err().status(), 400);
}

#[test]
fn a_nested_value_cannot_be_written() {
    assert!(encode(&BTreeMap::from([("order", Order::default())])).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1866),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_is_read_back(
        name in ".{0,8}",
        count in any::<Option<i32>>(),
        note in option::of("[ &=+%é\n]{1,6}"),
        tags in vec(".{0,4}", 0..4),
        gift in any::<bool>(),
    ) {
        let order = Order { name, count, note, size: None, tags, gift };
        prop_assert_eq!(decode(encode(&order).unwrap()), Ok(order));
    }
}

#[test]
fn flattened_fields_are_read_by_their_types() {
    #[derive(Debug, Default, PartialEq, serde::Deserialize)]
    struct Inner {
        page: Option<u32>,
        code: Option<String>,
        offset: Option<f32>,
        exact: bool,
        ids: Vec<i8>,
    }
    #[derive(Debug, serde::Deserialize)]
    struct Outer {
        #[serde(flatten)]
        inner: Inner,
    }
    let read = |query| dayfly_sdk::form::decode::<Outer>(query).map(|outer| outer.inner);
    assert_eq!(read("page=&offset="), Ok(Inner::default()));
    let all = Inner {
        page: Some(2),
        code: Some("2".into()),
        offset: Some(2.0),
        exact: true,
        ids: vec![2],
    };
    assert_eq!(read("page=2&code=2&offset=2&exact&ids=2"), Ok(all));
    assert_eq!(read("ids=-1&ids=1").unwrap().ids, [-1, 1]);
    for bad in ["page=x", "page=-1", "page=4294967296", "exact=2", "ids=1&ids=300", "offset=NaN"] {
        assert_eq!(read(bad).unwrap_err().field(), bad.split('=').next(), "{bad}");
    }
}

#[test]
fn a_bare_optional_flag_is_true_and_a_blank_one_is_none() {
    #[derive(serde::Deserialize)]
    struct Flags {
        flag: Option<bool>,
        text: Option<String>,
    }
    for (query, flag) in
        [("flag&text", Some(true)), ("flag=", None), ("", None), ("flag=no", Some(false))]
    {
        let read: Flags = Request::new(Method::GET, format!("/?{query}")).query_as().unwrap();
        assert_eq!((read.flag, read.text), (flag, None), "{query}");
    }
}

#[test]
fn latin_1_is_decoded_if_it_is_declared_and_refused_if_not() {
    #[derive(serde::Deserialize)]
    struct Named {
        name: String,
    }
    let read = |parameters: &str, body: &str| {
        let kind = format!("application/x-www-form-urlencoded{parameters}");
        let req = Request::new(Method::POST, "/").with_header("Content-Type", kind).with_body(body);
        req.form::<Named>().map_or_else(|error| error.to_string(), |named| named.name)
    };
    assert_eq!(read("; charset=\"ISO-8859-1\"", "name=Zo%EB+%80"), "Zoë €");
    assert_eq!(read("", "name=Zo%EB&_charset_=windows-1252"), "Zoë");
    assert_eq!(read("", "name=Zo%EB"), "The field `name` is invalid: it is not UTF-8");
    assert_eq!(read("", "name=Zo%C3%AB&unused=%EB"), "Zoë");
}
