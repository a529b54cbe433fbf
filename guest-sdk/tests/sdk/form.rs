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
