//! The host's `dayfly_kv_v1` imports.
#![expect(unsafe_code, reason = "imports take pointers")]

use super::Fault;

#[link(wasm_import_module = "dayfly_kv_v1")]
unsafe extern "C" {
    #[link_name = "get"]
    fn kv_get(store: *const u8, n: usize, key: *const u8, k: usize, size: &mut usize) -> u32;
    #[link_name = "set"]
    fn kv_set(
        store: *const u8,
        n: usize,
        key: *const u8,
        k: usize,
        value: *const u8,
        v: usize,
        lifetime: u64,
    ) -> u32;
    #[link_name = "delete"]
    fn kv_delete(store: *const u8, n: usize, key: *const u8, k: usize) -> u32;
    #[link_name = "list"]
    fn kv_list(
        store: *const u8,
        n: usize,
        prefix: *const u8,
        p: usize,
        after: *const u8,
        a: usize,
        limit: usize,
        size: &mut usize,
    ) -> u32;
    #[link_name = "increment"]
    fn kv_increment(
        store: *const u8,
        n: usize,
        key: *const u8,
        k: usize,
        by: i64,
        sum: &mut i64,
    ) -> u32;
    #[link_name = "swap"]
    fn kv_swap(
        store: *const u8,
        n: usize,
        key: *const u8,
        k: usize,
        expected: *const u8,
        e: usize,
        new: *const u8,
        v: usize,
        lifetime: u64,
    ) -> u32;
    #[link_name = "take"]
    fn kv_take(buffer: *mut u8);
}

/// Whether the call was done; `false` is no such key, or not the expected value.
fn check(code: u32) -> Result<bool, Fault> {
    match code {
        0 | 1 => Ok(code == 0),
        2 => Err(Fault::NotGranted),
        3 => Err(Fault::BadKey),
        4 => Err(Fault::TooLarge),
        5 => Err(Fault::NotANumber),
        6 => Err(Fault::Full),
        _ => Err(Fault::Unavailable),
    }
}

/// Makes a call that reports a size, and fetches that many bytes.
fn read(call: impl FnOnce(&mut usize) -> u32) -> Result<Option<Vec<u8>>, Fault> {
    let mut size = 0;
    Ok(check(call(&mut size))?.then(|| {
        let mut bytes = vec![0; size];
        // SAFETY: the host writes exactly the size that it has just reported.
        unsafe { kv_take(bytes.as_mut_ptr()) };
        bytes
    }))
}

pub(super) fn get(store: &str, key: &str) -> Result<Option<Vec<u8>>, Fault> {
    // SAFETY: each pointer and length is of a live slice, which the host only reads.
    read(|size| unsafe { kv_get(store.as_ptr(), store.len(), key.as_ptr(), key.len(), size) })
}

pub(super) fn set(store: &str, key: &str, value: &[u8], lifetime: u64) -> Result<(), Fault> {
    // SAFETY: as in `get`.
    check(unsafe {
        kv_set(
            store.as_ptr(),
            store.len(),
            key.as_ptr(),
            key.len(),
            value.as_ptr(),
            value.len(),
            lifetime,
        )
    })
    .map(drop)
}

pub(super) fn delete(store: &str, key: &str) -> Result<(), Fault> {
    // SAFETY: as in `get`.
    check(unsafe { kv_delete(store.as_ptr(), store.len(), key.as_ptr(), key.len()) }).map(drop)
}

pub(super) fn list(
    store: &str,
    prefix: &str,
    after: &str,
    limit: usize,
) -> Result<Vec<String>, Fault> {
    // SAFETY: as in `get`.
    let bytes = read(|size| unsafe {
        kv_list(
            store.as_ptr(),
            store.len(),
            prefix.as_ptr(),
            prefix.len(),
            after.as_ptr(),
            after.len(),
            limit,
            size,
        )
    })?;
    Ok(String::from_utf8_lossy(&bytes.unwrap_or_default())
        .split_terminator('\0')
        .map(Into::into)
        .collect())
}

pub(super) fn increment(store: &str, key: &str, by: i64) -> Result<i64, Fault> {
    let mut sum = 0;
    // SAFETY: as in `get`.
    check(unsafe {
        kv_increment(store.as_ptr(), store.len(), key.as_ptr(), key.len(), by, &mut sum)
    })?;
    Ok(sum)
}

pub(super) fn swap(
    store: &str,
    key: &str,
    expected: Option<&[u8]>,
    new: Option<&[u8]>,
    lifetime: u64,
) -> Result<bool, Fault> {
    let [(expected, e), (new, n)] = [expected, new].map(|side| {
        side.map_or((std::ptr::null(), usize::MAX), |value| (value.as_ptr(), value.len()))
    });
    // SAFETY: as in `get`; the host does not read a pointer whose length is -1.
    check(unsafe {
        kv_swap(store.as_ptr(), store.len(), key.as_ptr(), key.len(), expected, e, new, n, lifetime)
    })
}
