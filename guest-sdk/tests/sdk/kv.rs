//! The in-memory stand-in for the host's stores.

use std::time::Duration;

use dayfly_sdk::kv::{Fault, Store};

#[test]
fn stores_are_shared_by_name_and_apart_for_each_test() {
    Store::open("a").set("key", "value").unwrap();
    assert_eq!(Store::open("a").get("key").unwrap().unwrap(), b"value");
    assert_eq!(Store::open("b").get("key").unwrap(), None);
    assert!(std::thread::spawn(|| Store::open("a").get("key").unwrap().is_none()).join().unwrap());
}

#[test]
fn a_lifetime_of_zero_expires_and_an_endless_one_does_not() {
    let store = Store::open("a");
    store.set_expiring("brief", "", Duration::ZERO).unwrap();
    store.set_expiring("endless", "", Duration::MAX).unwrap();
    std::thread::sleep(Duration::from_millis(5));
    assert_eq!(store.list("", "", 9).unwrap(), ["endless"]);
}

#[test]
fn a_listing_goes_on_past_the_hosts_page() {
    let store = Store::open("a");
    let keys: Vec<_> = (0..2000).map(|n| format!("{n:04}")).collect();
    keys.iter().for_each(|key| store.set(key, "").unwrap());
    for (limit, length) in [(0, 0), (1000, 1000), (1001, 1001), (usize::MAX, 2000)] {
        assert_eq!(store.list("", "", limit).unwrap(), keys[..length]);
    }
}

#[test]
fn faults_are_the_hosts_and_change_nothing() {
    let store = Store::open("a");
    store.set("n", "07").unwrap();
    let errors =
        [store.increment("n", 1).map(drop), store.set("n", vec![0; 2 << 20]), store.set("a\0", "")];
    let faults = errors.map(|outcome| Fault::of(&outcome.unwrap_err()).unwrap());
    assert_eq!(faults, [Fault::NotANumber, Fault::TooLarge, Fault::BadKey]);
    assert_eq!(store.get("n").unwrap().unwrap(), b"07");
}
