//! Stands in for the host's stores in a native build, with its rules and its default `max_value`.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::Fault;

const MAX_KEY: usize = 512;
const MAX_VALUE: usize = 1 << 20;

/// Each value, with the moment at which it expires.
type Entries = BTreeMap<String, (Vec<u8>, Option<Instant>)>;

thread_local! {
    static STORES: RefCell<HashMap<String, Entries>> = RefCell::default();
}

fn with<T>(store: &str, work: impl FnOnce(&mut Entries) -> T) -> T {
    STORES.with_borrow_mut(|stores| {
        let (entries, now) = (stores.entry(store.to_owned()).or_default(), Instant::now());
        entries.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| expiry > now));
        work(entries)
    })
}

fn check(key: &str, value: &[u8]) -> Result<(), Fault> {
    if key.is_empty() || key.len() > MAX_KEY || key.contains('\0') {
        return Err(Fault::BadKey);
    }
    if value.len() > MAX_VALUE { Err(Fault::TooLarge) } else { Ok(()) }
}

pub(super) fn get(store: &str, key: &str) -> Result<Option<Vec<u8>>, Fault> {
    check(key, &[])?;
    Ok(with(store, |entries| entries.get(key).map(|(value, _)| value.clone())))
}

pub(super) fn set(store: &str, key: &str, value: &[u8], lifetime: u64) -> Result<(), Fault> {
    check(key, value)?;
    let expiry =
        Instant::now().checked_add(Duration::from_millis(lifetime)).filter(|_| lifetime > 0);
    with(store, |entries| entries.insert(key.to_owned(), (value.to_vec(), expiry)));
    Ok(())
}

pub(super) fn delete(store: &str, key: &str) -> Result<(), Fault> {
    check(key, &[])?;
    with(store, |entries| entries.remove(key));
    Ok(())
}

pub(super) fn list(
    store: &str,
    prefix: &str,
    after: &str,
    limit: usize,
) -> Result<Vec<String>, Fault> {
    [prefix, after].iter().filter(|text| !text.is_empty()).try_for_each(|text| check(text, &[]))?;
    let wanted = |key: &&String| key.starts_with(prefix) && key.as_str() > after;
    Ok(with(store, |entries| entries.keys().filter(wanted).take(limit).cloned().collect()))
}

pub(super) fn increment(store: &str, key: &str, by: i64) -> Result<i64, Fault> {
    check(key, &[])?;
    with(store, |entries| {
        let (value, _) = entries.entry(key.to_owned()).or_insert((b"0".into(), None));
        let number = str::from_utf8(value).ok().and_then(|text| text.parse::<i64>().ok());
        let number = number.filter(|number| number.to_string().as_bytes() == value);
        let sum = number.and_then(|number| number.checked_add(by)).ok_or(Fault::NotANumber)?;
        *value = sum.to_string().into();
        Ok(sum)
    })
}

pub(super) fn swap(
    store: &str,
    key: &str,
    expected: Option<&[u8]>,
    new: Option<&[u8]>,
    lifetime: u64,
) -> Result<bool, Fault> {
    [expected, new].iter().try_for_each(|side| check(key, side.unwrap_or_default()))?;
    if get(store, key)?.as_deref() != expected {
        return Ok(false);
    }
    new.map_or_else(|| delete(store, key), |new| set(store, key, new, lifetime)).map(|()| true)
}
