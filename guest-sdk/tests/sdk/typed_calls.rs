//! URLs and calls made from endpoints.

use dayfly_sdk::client::Client;
use dayfly_sdk::prelude::*;
use dayfly_sdk::typed::{
    ApiError, Cookies, Created, Endpoint, Form, Headers, Json, Path, Query, UnexpectedResponse,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};

const BASE: &str = "https://example.com";

fn serving(route: Route) -> Client {
    let app = App::new([route]);
    Client::from_fn(move |out| {
        let mut req = Request::new(out.method().clone(), out.url()).with_body(out.body().to_vec());
        *req.headers_mut() = out.headers().clone();
        Ok(app.handle(req))
    })
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Fields {
    some_text: String,
    count: Option<u8>,
}

fn url(pattern: &'static str, value: &str) -> Option<String> {
    Endpoint::<Path<&str>, ()>::get(pattern).url("", Path(value)).ok()
}

#[test]
fn a_url_has_its_parameters_encoded() {
    type Sent = (Json<u8>, Path<(String, u8)>, Query<Fields>);
    let endpoint = Endpoint::<Sent, ()>::put("/café/<name>/v<n>");
    let query = Query(Fields { some_text: "a&b c".into(), count: None });

    let built = endpoint.url("/api/", (Path(("x/y?#%".into(), 2)), query)).unwrap();
    assert_eq!(built, "/api/caf%C3%A9/x%2Fy%3F%23%25/v2?some_text=a%26b+c");
    assert_eq!(Endpoint::<(), ()>::get("/").url("", ()).unwrap(), "/");
    assert_eq!(url("/f/<rest..>", "a/b c").unwrap(), "/f/a/b%20c");
    assert_eq!(url(r"/<year(\d{4})>.json", "2001").unwrap(), "/2001.json");
    assert_eq!(url("/<rest..>", "/example.com").unwrap(), "/%2Fexample.com");
}

#[test]
fn values_that_would_lead_elsewhere_make_no_url() {
    for (pattern, value) in [
        ("/a/<x>", ""),
        ("/a/<x>", ".."),
        ("/<x..>", "a/../b"),
        (r"/<x(\d+)>", "ten"),
        ("/<x>/<y>", "a"),
    ] {
        assert_eq!(url(pattern, value), None, "{pattern} {value}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_handler_gets_what_the_caller_gave(
        segment in "[a/%?# +é<]{1,6}",
        rest in "[a/%?# +é<]{0,6}",
        text in "[a&=;,\"%+ é\n]{0,8}",
        count: Option<u8>,
    ) {
        type Place = (String, String);
        type Sent = (Path<Place>, Query<Fields>, Headers<Fields>, Cookies<Fields>, Form<Fields>);
        let echo = Endpoint::<Sent, Json<(Place, [Fields; 4])>>::post("/x/<segment>/<rest..>");
        let client = serving(echo.to(
            |p: Path<Place>, q: Query<Fields>, h: Headers<Fields>, c: Cookies<Fields>, f: Form<Fields>| {
                Json((p.0, [q.0, h.0, c.0, f.0]))
            },
        ));
        let place = (segment, rest);
        let any = || Fields { some_text: text.clone(), count };
        let header = || Fields { some_text: "a, b".into(), count };

        let sent = (Path(place.clone()), Query(any()), Headers(header()), Cookies(any()), Form(any()));
        let echoed = echo.call(&client, BASE, sent).unwrap();
        prop_assert_eq!(echoed, (place, [any(), header(), any(), any()]));
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Odd(u8);

impl ApiError for Odd {
    const STATUSES: &[StatusCode] = &[StatusCode::NOT_FOUND];

    fn status(&self) -> StatusCode {
        StatusCode::NOT_FOUND
    }
}

type Half = Result<Created<Json<u8>>, Odd>;
const HALVE: Endpoint<Json<u8>, Half> = Endpoint::post("/half");

#[test]
fn a_call_gives_back_the_result_or_the_typed_error() {
    let halve = |Json(n): Json<u8>| if n % 2 == 0 { Ok(Created(Json(n / 2))) } else { Err(Odd(n)) };
    let client = serving(HALVE.to(halve));

    assert_eq!(HALVE.call(&client, BASE, Json(8)).unwrap(), Ok(4));
    assert_eq!(HALVE.call(&client, BASE, Json(7)).unwrap(), Err(Odd(7)));
}

#[test]
fn any_other_answer_is_a_502_that_keeps_the_body_out_of_the_log() {
    for status in [StatusCode::OK, StatusCode::NOT_FOUND, StatusCode::BAD_REQUEST] {
        let client = Client::from_fn(move |_| Ok(text("\"secret\"").with_status(status)));
        let error = HALVE.call(&client, BASE, Json(8)).unwrap_err();

        let cause: &UnexpectedResponse = error.cause().unwrap().downcast_ref().unwrap();
        assert_eq!(error.status(), 502);
        assert_eq!((cause.status(), cause.body()), (status, &b"\"secret\""[..]));
        assert!(!format!("{error:?}").contains("secret"));
    }
}
