//! OAuth 1.0a, against the examples of RFC 5849 and against oauthlib.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use dayfly_sdk::client::{Client, Outbound};
use dayfly_sdk::oauth::{
    ClientCredentials, OAuth, SignatureMethod, TemporaryCredentials, TokenCredentials,
};
use dayfly_sdk::prelude::*;
use dayfly_sdk::{percent_encode, url_encode};
use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, Strategy};
use proptest::test_runner::{RngSeed, TestRunner};
use proptest::{prop_assert_eq, proptest};
use serde_json::{Value, json};

const FORM: &str = "application/x-www-form-urlencoded";

/// A server that takes only a request with this signature.
fn expecting(signature: &'static str, reply: &'static str) -> Client {
    Client::from_fn(move |out| {
        let header = out.header("authorization").unwrap();
        assert!(header.ends_with(&format!(r#"oauth_signature="{signature}""#)), "{header}");
        Ok(text(reply))
    })
}

fn plain() -> OAuth {
    OAuth::new(Client::new(), ClientCredentials::new("key", "hidden"))
}

fn form(url: &str, body: &str) -> Outbound {
    Outbound::new(Method::POST, url).with_header("Content-Type", FORM).with_body(body.to_owned())
}

#[test]
fn the_flow_of_section_1_2_has_its_signatures() -> Result<()> {
    let printer = |server, timestamp, nonce| {
        OAuth::new(server, ClientCredentials::new("dpf43f3p2l4k3l03", "kd94hf93k423kf44"))
            .with_realm("Photos")
            .with_fixed_stamp(timestamp, nonce)
    };
    let reply = "oauth_token=hh5s93j4hdidpola&oauth_token_secret=hdhd0244k9j7ao03&\
                 oauth_callback_confirmed=true";
    let temporary =
        printer(expecting("74KNZJeDHnMBp0EMJ9ZHt%2FXKycU%3D", reply), 137131200, "wIjqoS")
            .request_temporary(
                "https://photos.example.net/initiate",
                "http://printer.example.com/ready",
            )?;
    assert_eq!(
        temporary.authorize_url("https://photos.example.net/authorize"),
        "https://photos.example.net/authorize?oauth_token=hh5s93j4hdidpola"
    );

    let back = Request::new(
        Method::GET,
        "/ready?oauth_token=hh5s93j4hdidpola&oauth_verifier=hfdp7dh39dks9884",
    );
    let reply = "oauth_token=nnch734d00sl2jdk&oauth_token_secret=pfkkdhi9sl3r4s00";
    let token = printer(expecting("gKgrFCywp7rO0OXSjdot%2FIHF7IU%3D", reply), 137131201, "walatlh")
        .request_token(
            "https://photos.example.net/token",
            &temporary,
            temporary.verifier(&back)?,
        )?;

    let url = "http://photos.example.net/photos?file=vacation.jpg&size=original";
    let photo =
        printer(expecting("MdpQcU8iPSUjWoN%2FUDMsK2sui9I%3D", "photo"), 137131202, "chapoH")
            .client(Some(token))
            .send(Outbound::new(Method::GET, url))?;
    assert_eq!(photo.into_text()?, "photo");
    Ok(())
}

#[test]
fn plaintext_has_the_signatures_of_sections_2_1_and_2_3() -> Result<()> {
    let oauth = |server| {
        OAuth::new(server, ClientCredentials::new("jd83jd92dhsh93js", "ja893SD9"))
            .with_signature_method(SignatureMethod::Plaintext)
    };
    let reply =
        "oauth_token=hdk48Djdsa&oauth_token_secret=xyz4992k83j47x0b&oauth_callback_confirmed=true";
    let temporary = oauth(expecting("ja893SD9%26", reply)).request_temporary(
        "https://server.example.com/request_temp_credentials",
        "http://client.example.net/cb?x=1",
    )?;
    let reply = "oauth_token=j49ddk933skd9dks&oauth_token_secret=ll399dj47dskfjdk";
    let token = oauth(expecting("ja893SD9%26xyz4992k83j47x0b", reply)).request_token(
        "https://server.example.com/request_token",
        &temporary,
        "473f82d3",
    )?;
    assert_eq!((token.token(), token.secret()), ("j49ddk933skd9dks", "ll399dj47dskfjdk"));
    Ok(())
}

#[test]
fn the_request_of_section_3_1_has_the_corrected_signature() -> Result<()> {
    let oauth =
        OAuth::new(Client::new(), ClientCredentials::new("9djdj82h48djs9d2", "j49sk3j29djd"))
            .with_realm("Example")
            .with_fixed_stamp(137131201, "7d8f3e4a");
    let token = TokenCredentials::new("kkk9d7dh3k39sjv7", "dh893hdasih9");
    let mut out = form("http://example.com/request?b5=%3D%253D&a3=a&c%40=&a2=r%20b", "c2&a3=2+q");
    assert_eq!(
        oauth.sign(out.clone(), Some(&token))?.header("authorization").unwrap(),
        "OAuth realm=\"Example\", oauth_consumer_key=\"9djdj82h48djs9d2\", \
         oauth_token=\"kkk9d7dh3k39sjv7\", oauth_signature_method=\"HMAC-SHA1\", \
         oauth_timestamp=\"137131201\", oauth_nonce=\"7d8f3e4a\", \
         oauth_signature=\"r6%2FTJjbCOr97%2F%2BUU0NsvSne7s5g%3D\""
    );
    // Erratum 2550: the signature that the RFC prints is that of a GET.
    out.set_method(Method::GET);
    let signed = oauth.sign(out, Some(&token))?;
    assert!(signed.header("authorization").unwrap().contains("bYT5CMsGcbgUdFHObYMEfcx6bsw%3D"));
    Ok(())
}

#[test]
fn each_request_has_a_new_nonce() {
    let [one, two] = [(); 2].map(|()| plain().sign(form("https://a.example", ""), None).unwrap());
    assert_ne!(one.header("authorization"), two.header("authorization"));
}

#[test]
fn what_cannot_be_signed_says_why() {
    let oauth = plain().with_signature_method(SignatureMethod::Plaintext);
    for (url, cause) in [
        ("http://a.example/", "needs https"),
        ("/relative", "its URL"),
        ("ftp://a.example/", "its URL"),
        ("https://a.example/?oauth_token=1", "`oauth_token`"),
    ] {
        let error = format!("{:?}", oauth.sign(form(url, ""), None).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
    assert!(oauth.sign(form("http://[::1]:8080/", ""), None).is_ok());
}

#[test]
fn a_bad_reply_is_a_502_that_names_the_cause_and_no_secret() {
    for (status, reply, cause) in [
        (401, "oauth_problem=nonce_used&base=hidden", "401 Unauthorized (nonce_used)"),
        (200, "oauth_token_secret=hidden", "no `oauth_token`"),
        (200, r#"{"oauth_token": "t", "oauth_token_secret": null}"#, "no `oauth_token_secret`"),
        (200, r#"{"oauth_token_secret": "hidden"#, "broken JSON"),
        (200, "oauth_token=t&oauth_token_secret=hidden", "oauth_callback_confirmed"),
    ] {
        let server = Client::from_fn(move |_| Ok(text(reply).with_status(status.try_into()?)));
        let oauth = OAuth::new(server, ClientCredentials::new("key", "hidden"));
        let error =
            format!("{:?}", oauth.request_temporary("https://a.example", "oob").unwrap_err());
        assert!(
            error.starts_with("502") && error.contains(cause) && !error.contains("hidden"),
            "{error}"
        );
    }
}

#[test]
fn a_callback_must_be_approved_and_for_these_credentials() {
    let temporary = TemporaryCredentials::new("t 1", "s");
    assert_eq!(temporary.authorize_url("/ok?a=1#top"), "/ok?a=1&oauth_token=t%201#top");
    for (url, status) in [("/?denied=t+1", 403), ("/?oauth_token=t2&oauth_verifier=v", 400)] {
        assert_eq!(
            temporary.verifier(&Request::new(Method::GET, url)).unwrap_err().status(),
            status
        );
    }
}

#[test]
fn debug_shows_no_secret() {
    let token = TokenCredentials::parse("oauth_token=t&oauth_token_secret=hidden&handle=hidden");
    let oauth = plain().with_signature_method(SignatureMethod::Plaintext);
    let signed = oauth.sign(form("https://a.example", ""), None).unwrap();
    let all = (oauth, signed, token.unwrap(), TemporaryCredentials::new("t", "hidden"));
    assert!(!format!("{all:?} {all:#?}").contains("hidden"));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_credentials_come_back_from_a_form_and_from_json(id in "(?s).{1,8}", secret in "(?s).{0,8}") {
        let form = url_encode([("oauth_token", &id), ("oauth_token_secret", &secret)]);
        let json = json!({"oauth_token": id, "oauth_token_secret": secret, "oauth_callback_confirmed": true});
        for reply in [format!("{form}&oauth_callback_confirmed=true\r\n"), format!(" {json}")] {
            let parsed = TemporaryCredentials::parse(reply).unwrap();
            prop_assert_eq!((parsed.token(), parsed.secret()), (&*id, &*secret));
        }
    }

    #[test]
    fn a_signature_ignores_the_order_place_and_spelling_of_parameters(pairs in parameters()) {
        let oauth = plain().with_fixed_stamp(1, "n");
        let spell = |(name, value): &(String, String)| format!("{}={}", percent_encode(name), percent_encode(value));
        let query = pairs.iter().rev().map(spell).collect::<Vec<_>>().join("&");
        let one = oauth.sign(form(&format!("https://A.example:443/?{query}#f"), ""), None).unwrap();
        let two = oauth.sign(form("https://a.example", &url_encode(pairs)), None).unwrap();
        prop_assert_eq!(one.header("authorization"), two.header("authorization"));
    }
}

fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(5849);
    ProptestConfig { cases: 200, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn parameters() -> impl Strategy<Value = Vec<(String, String)>> {
    vec(("[aA1é @-]{1,2}", "([ -~é😀\n]|%41){0,6}"), 0..5)
}

const KEY: &str = "aKeyOfTwentyLettersOrSo";
const SECRET: &str = "a secret & 100% é";

/// tests/guests/oauth_server.py, over pipes.
struct Oauthlib(RefCell<Child>);

impl Oauthlib {
    fn client() -> Client {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/guests/oauth_server.py");
        let mut python = Command::new("python3");
        python.args([script, KEY, SECRET]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let server = Self(RefCell::new(python.spawn().unwrap()));
        Client::from_fn(move |out| server.exchange(&out))
    }

    fn exchange(&self, out: &Outbound) -> Result<Response> {
        let headers = ["Authorization", "Content-Type"].into_iter();
        let headers: Value = headers.filter_map(|name| Some((name, out.header(name)?))).collect();
        let (method, body) = (out.method().as_str(), str::from_utf8(out.body())?);
        let request =
            json!({"uri": out.url(), "http_method": method, "headers": headers, "body": body});
        let (mut child, mut line) = (self.0.borrow_mut(), String::new());
        writeln!(child.stdin.as_mut().unwrap(), "{request}")?;
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line)?;
        let reply: Value = serde_json::from_str(&line).expect("is oauthlib on PYTHONPATH?");
        Ok(text(reply["body"].as_str().unwrap().to_owned())
            .with_status(reply["status"].to_string().parse()?)
            .with_header("Location", reply["location"].as_str().unwrap()))
    }
}

impl Drop for Oauthlib {
    fn drop(&mut self) {
        // This closes its input, which ends it.
        let _ = self.0.get_mut().wait();
    }
}

#[test]
#[ignore = "needs oauthlib; run `cargo xtask interop`"]
fn oauthlib_grants_access_and_verifies_signatures() -> Result<()> {
    let server = Oauthlib::client();
    let url = |path: &str| format!("https://Photos.example.net:8443/{path}");
    for method in [SignatureMethod::HmacSha1, SignatureMethod::Plaintext] {
        let oauth = OAuth::new(server.clone(), ClientCredentials::new(KEY, SECRET))
            .with_signature_method(method);
        let temporary =
            oauth.request_temporary(&url("initiate?a=1"), "https://b.example/?c=d%20e")?;
        let approval = Outbound::new(Method::GET, temporary.authorize_url(&url("authorize")));
        let back = Request::new(Method::GET, server.send(approval)?.header("location").unwrap());
        assert_eq!(back.query("c"), Some("d e"));
        assert_eq!(oauth.request_token(&url("token"), &temporary, KEY).unwrap_err().status(), 502);
        let token = oauth.request_token(&url("token"), &temporary, temporary.verifier(&back)?)?;

        let client = oauth.client(Some(token.clone()));
        TestRunner::new(seeded())
            .run(&(parameters(), parameters()), |(query, body)| {
                let out = form(&url(&format!("r%20v/X?{}", url_encode(query))), &url_encode(body));
                prop_assert_eq!(client.send(out).unwrap().status(), 200);
                Ok(())
            })
            .unwrap();
        let not_form = form(&url("photos"), "a=1").with_header("Content-Type", "text/plain");
        assert_eq!(client.send(not_form)?.status(), 200);

        // The server can say no: to a wrong secret, and to a body changed under HMAC.
        let wrong = oauth.client(Some(TokenCredentials::new(token.token(), "wrong")));
        assert_eq!(wrong.send(form(&url("photos"), ""))?.status(), 401);
        let changed = oauth.sign(form(&url("photos"), "a=1"), Some(&token))?.with_body("a=2");
        assert_eq!(server.send(changed)?.status() == 401, method == SignatureMethod::HmacSha1);
    }
    Ok(())
}
