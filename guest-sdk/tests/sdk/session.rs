//! Sessions, in a cookie and in a store.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use dayfly_sdk::cookies::SameSite;
use dayfly_sdk::prelude::*;
use dayfly_sdk::session::{Sessions, Store};
use proptest::prelude::ProptestConfig;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use proptest::{prop_assert_eq, proptest};

use crate::cookies::{line, returned};
use crate::summary;

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const OTHER: &str = "fedcba9876543210fedcba9876543210";

// Made with PyCryptodome, under `SECRET`: the data `"root"`, started at second 1 000 000 000, with
// bytes that count from 0 as nonce and id. Browsers hold such cookies, so these never change.
/// With an age of 2^40 seconds.
const LASTING: [&str; 2] = [
    "session=e1.AAECAwQFBgcICQoLDA0ODxAREhMUFRYXcx7hZ7mmj1bZCK2DMzXHeo8mm31_--Y6YE4C6ceHp6-c-0OiIrE",
    "session=s1.AAAAADuaygAAAAEAAAAAAAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4fi-ywDrgSgnU_vbireqHMVa7yjprmZMSeMYhClLa-W9Y",
];
/// With an age of a minute.
const EXPIRED: [&str; 2] = [
    "session=e1.AAECAwQFBgcICQoLDA0ODxAREhMUFRYXcx7hZ7mmj1bZCKyDMzXHRo8mm31_-_FL0Y5sdMZLI2GUs6kDJGQ",
    "session=s1.AAAAADuaygAAAAAAAAAAPAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4fLki82BYokySQ_UxVFKCcVCMfkKvMHdsuWvD9uiNao20",
];
const STORE_KEY: &str = "session1.Yw3NKWbEM2aRElRIu7JbT_QSpJxzLbLIq8G4WBvXEN0";

type Entry = (Vec<u8>, Duration);

/// Never drops an entry by itself.
#[derive(Clone, Default)]
struct Memory(Rc<RefCell<BTreeMap<String, Entry>>>);

impl Store for Memory {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.0.borrow().get(key).map(|(value, _)| value.clone()))
    }

    fn set(&self, key: &str, value: &[u8], ttl: Duration) -> Result<()> {
        self.0.borrow_mut().insert(key.into(), (value.into(), ttl));
        Ok(())
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.borrow_mut().remove(key);
        Ok(())
    }
}

struct Down;

impl Store for Down {
    fn get(&self, _: &str) -> Result<Option<Vec<u8>>> {
        None.or_status(StatusCode::SERVICE_UNAVAILABLE)
    }

    fn set(&self, key: &str, _: &[u8], _: Duration) -> Result<()> {
        self.delete(key)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.get(key).map(drop)
    }
}

fn both() -> [Sessions<String>; 2] {
    let store = Memory::default();
    store.set(STORE_KEY, br#""root""#, Duration::MAX).unwrap();
    [Sessions::in_cookie("SECRET"), Sessions::in_store("SECRET", store)]
}

fn request(cookie: &str) -> Request {
    Request::new(Method::GET, "/").with_env("SECRET", SECRET).with_header("Cookie", cookie)
}

fn start(sessions: &Sessions<String>, req: Request) -> String {
    returned(sessions.start(&req, &"root".into()).unwrap())
}

fn is_root(sessions: &Sessions<String>, req: Request) -> bool {
    sessions.read(&req).unwrap().is_some_and(|name| name == "root")
}

#[test]
fn frozen_cookies_are_read_until_their_own_age_or_a_shorter_setting_ends_them() {
    for ((sessions, lasting), expired) in both().into_iter().zip(LASTING).zip(EXPIRED) {
        assert!(!is_root(&sessions, request(lasting)));
        let sessions = sessions.with_max_age(Duration::MAX);
        assert!(is_root(&sessions, request(lasting)));
        assert!(!is_root(&sessions, request(expired)));
    }
}

#[test]
fn the_cookie_is_guarded_by_default_and_its_removal_matches() {
    let req = Request::new(Method::GET, "https://example.com/").with_env("SECRET", SECRET);
    let req = req.with_mount_point("/app");
    for sessions in both() {
        let started = |sessions: &Sessions<String>| line(sessions.start(&req, &"".into()).unwrap());
        assert!(
            started(&sessions)
                .ends_with("; HttpOnly; SameSite=Lax; Secure; Path=/app; Max-Age=2592000")
        );

        let sessions = sessions
            .with_name("__Host-id")
            .with_max_age(Duration::from_secs(60))
            .with_attributes(|cookie| cookie.with_same_site(SameSite::Strict));
        let attributes = "; HttpOnly; SameSite=Strict; Secure; Path=/; Max-Age=";
        assert!(started(&sessions).ends_with(&format!("{attributes}60")));
        assert!(line(sessions.end(&req).unwrap()).starts_with(&format!("__Host-id={attributes}0")));
    }
}

#[test]
fn the_first_secret_issues_and_every_one_is_accepted() {
    let under = |secrets: &str, cookie: &str| request(cookie).with_env("SECRET", secrets);
    let rotated = format!("{OTHER}, {SECRET}\n");
    for sessions in both() {
        let old = start(&sessions, under(SECRET, ""));
        let new = start(&sessions, under(&rotated, ""));
        assert!(is_root(&sessions, under(&rotated, &old)));
        assert!(is_root(&sessions, under(OTHER, &new)));
        assert!(!is_root(&sessions, under(OTHER, &old)));
        assert!(!is_root(&sessions, under(SECRET, &new)));
    }
}

#[test]
fn a_missing_short_or_client_chosen_secret_is_an_error_that_names_the_variable() {
    for (variable, value, cause) in [
        ("UNSET", SECRET, "`UNSET` is not set"),
        ("SECRET", " ,\n", "`SECRET` is not set"),
        ("SECRET", &format!("{SECRET},{}", &OTHER[1..]), "under 32 bytes"),
        (SECRET, SECRET, "`0123…` is not set"),
        ("HTTP_HOST", SECRET, "clients can set"),
    ] {
        let (sessions, req) =
            (Sessions::in_cookie(variable), request("").with_env("SECRET", value));
        let errors =
            [sessions.read(&req).err(), sessions.start(&req, &1).err(), sessions.end(&req).err()];
        for error in errors.map(|error| format!("{:?}", error.unwrap())) {
            assert!(error.starts_with("500") && error.contains(cause), "{error}");
            assert!(!error.contains(SECRET));
        }
    }
}

#[test]
fn a_cookie_is_good_only_under_its_own_name_and_type() {
    for sessions in both() {
        let renamed = start(&sessions, request("")).replacen("session=", "staff=", 1);
        assert!(!is_root(&sessions.with_name("staff"), request(&renamed)));
    }
    let cookie = start(&Sessions::in_cookie("SECRET"), request(""));
    assert_eq!(Sessions::<u8>::in_cookie("SECRET").read(&request(&cookie)).unwrap(), None);
}

#[test]
fn a_stray_cookie_of_the_same_name_does_not_hide_the_session() {
    for sessions in both() {
        let cookie = start(&sessions, request(""));
        assert!(is_root(&sessions, request(&format!("session=stray; {cookie}"))));
    }
}

#[test]
fn logging_in_again_or_out_on_any_host_revokes_the_stored_id() {
    let store = Memory::default();
    let [one, two] = [(); 2].map(|()| Sessions::in_store("SECRET", store.clone()));
    let first = start(&one, request(""));
    let second = start(&two, request(&first));
    assert!(!is_root(&one, request(&first)) && is_root(&one, request(&second)));
    let entries: Vec<_> = store.0.borrow().values().cloned().collect();
    assert_eq!(entries, [(br#""root""#.to_vec(), Duration::from_secs(30 * 86400))]);

    drop(one.end(&request(&second)).unwrap());
    assert!(!is_root(&two, request(&second)) && store.0.borrow().is_empty());
}

#[test]
fn a_failing_store_fails_the_request_and_is_not_asked_about_forged_or_expired_cookies() {
    let sessions = Sessions::<String>::in_store("SECRET", Down).with_max_age(Duration::MAX);
    let req = request(LASTING[1]);
    assert_eq!(sessions.read(&req).unwrap_err().status(), 503);
    assert_eq!(sessions.end(&req).unwrap_err().status(), 503);
    assert_eq!(sessions.start(&req, &"".into()).unwrap_err().status(), 503);
    assert!(!is_root(&sessions, request(EXPIRED[1])));
    assert!(!is_root(&sessions, request(LASTING[1]).with_env("SECRET", OTHER)));
}

#[test]
fn a_session_that_could_never_be_read_does_not_start() {
    let [in_cookie, in_store] = both();
    let (req, large) = (request(""), "x".repeat(3100));
    assert!(format!("{:?}", in_cookie.start(&req, &large)).contains("browsers keep 4096"));
    assert!(in_store.start(&req, &large).is_ok());
    let brief = in_store.with_max_age(Duration::from_millis(999));
    assert!(format!("{:?}", brief.start(&req, &large)).contains("at least one second"));
}

#[test]
fn the_guard_hands_down_the_data_or_refuses() {
    for sessions in both() {
        let app = App::new([get("/", |req| Ok(text(req.variable::<String>("session")?.clone())))])
            .with(sessions.guard(|_| StatusCode::FORBIDDEN));
        let res = app.handle(request(&start(&sessions, request(""))));
        assert_eq!(res.header("cache-control"), Some("no-store"));
        assert_eq!(summary(res), "200 root");
        assert_eq!(app.handle(request("")).status(), 403);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(5869),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_data_comes_back(data in "(?s).{0,40}", kind in 0..2_usize) {
        let sessions = &both()[kind];
        let cookie = returned(sessions.start(&request(""), &data).unwrap());
        prop_assert_eq!(sessions.read(&request(&cookie)).unwrap(), Some(data));
    }

    #[test]
    fn any_change_to_a_cookie_ends_the_session(at: Index, new in "[A-Za-z0-9_.-]?", kind in 0..2_usize) {
        let sessions = both()[kind].clone().with_max_age(Duration::MAX);
        let (mut cookie, at) = (LASTING[kind].to_owned(), at.index(LASTING[kind].len()));
        prop_assert_eq!(sessions.read(&request(&cookie[..at])).unwrap(), None);
        cookie.replace_range(at..=at, &new);
        prop_assert_eq!(is_root(&sessions, request(&cookie)), cookie == LASTING[kind]);
    }
}

#[test]
fn an_update_keeps_the_id_and_the_end_of_a_session() {
    let store = Memory::default();
    store.set(STORE_KEY, br#""root""#, Duration::MAX).unwrap();
    let both = [Sessions::<String>::in_cookie("S"), Sessions::in_store("S", store)]
        .map(|it| it.with_max_age(Duration::from_secs(1 << 41)));
    for (index, sessions) in both.into_iter().enumerate() {
        let with = |cookie: &str| {
            Request::new(Method::POST, "/").with_env("S", SECRET).with_header("Cookie", cookie)
        };
        let update = |cookie| sessions.update(&with(cookie), |name| name.push('!')).unwrap();
        assert!(update(EXPIRED[index]).is_none());
        let (data, cookie) = update(LASTING[index]).unwrap();
        let res = text("").with_cookie(cookie);
        let (new, attributes) = res.header("set-cookie").unwrap().split_once(';').unwrap();
        assert_eq!(
            (&*data, sessions.read(&with(new)).unwrap().as_deref()),
            ("root!", Some("root!"))
        );
        assert_eq!(new == LASTING[index], index == 1);
        // It began in 2001, and the age counts from then.
        let left: u64 = attributes.rsplit_once("Max-Age=").unwrap().1.parse().unwrap();
        assert!(left < (1 << 40) - 700_000_000);
        assert_eq!(
            sessions.clone().with_max_age(Duration::from_secs(3600)).read(&with(new)).unwrap(),
            None
        );
    }
}
