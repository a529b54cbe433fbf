//! A limit on the memory of one connection. SQLite's own is for the whole process, so one guest's
//! statement could use it up for all others.
#![expect(unsafe_code, reason = "only SQLite's C interface can replace its allocator")]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use rusqlite::ffi;

/// The functions of SQLite's own allocator.
struct Own {
    allocate: unsafe extern "C" fn(c_int) -> *mut c_void,
    resize: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
}

static OWN: OnceLock<Own> = OnceLock::new();

thread_local! {
    /// What the connection that runs on this thread may still allocate.
    static LEFT: Cell<Option<i64>> = const { Cell::new(None) };
}

/// Call once, before any other thread could use SQLite.
pub fn install() -> anyhow::Result<()> {
    let mut methods = MaybeUninit::<ffi::sqlite3_mem_methods>::zeroed();
    // SAFETY: the option takes a pointer to this struct and fills it in. All zeros are valid for it too.
    let mut methods = unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMALLOC, methods.as_mut_ptr());
        methods.assume_init()
    };
    let (Some(allocate), Some(resize), Some(free), Some(size)) = (
        methods.xMalloc.replace(counted_allocate),
        methods.xRealloc.replace(counted_resize),
        methods.xFree.replace(counted_free),
        methods.xSize,
    ) else {
        anyhow::bail!("SQLite has no allocator");
    };
    OWN.get_or_init(|| Own { allocate, resize, free, size });
    // SAFETY: each option gets the argument that it takes, and SQLite copies the struct.
    let code = unsafe {
        // Its own counting takes a lock that all connections share.
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MALLOC, &raw const methods)
    };
    anyhow::ensure!(code == ffi::SQLITE_OK, "SQLite's memory cannot be limited");
    Ok(())
}

/// Runs `work`, in which SQLite is refused what would take `used` over `limit`.
pub fn within<T>(used: &mut i64, limit: u64, work: impl FnOnce() -> T) -> T {
    let limit = limit.min(1 << 60) as i64;
    LEFT.set(Some(limit - *used));
    let outcome = work();
    *used = LEFT.take().map_or(0, |left| limit - left).max(0);
    outcome
}

/// Grows or makes a block, unless that is over the limit.
fn count(old: c_int, wanted: c_int, change: impl FnOnce() -> (*mut c_void, c_int)) -> *mut c_void {
    if LEFT.get().is_some_and(|left| wanted > old && i64::from(wanted - old) > left) {
        return std::ptr::null_mut();
    }
    let (block, size) = change();
    LEFT.set(LEFT.get().map(|left| left - i64::from(size - old)));
    block
}

unsafe extern "C" fn counted_allocate(wanted: c_int) -> *mut c_void {
    let own = OWN.wait();
    // SAFETY: SQLite's arguments go to its own functions, and only a block of theirs is measured.
    count(0, wanted, || unsafe {
        let block = (own.allocate)(wanted);
        (block, if block.is_null() { 0 } else { (own.size)(block) })
    })
}

unsafe extern "C" fn counted_resize(old: *mut c_void, wanted: c_int) -> *mut c_void {
    let own = OWN.wait();
    // SAFETY: as above. SQLite never passes a null pointer to these functions.
    unsafe {
        let old_size = (own.size)(old);
        count(old_size, wanted, || {
            let block = (own.resize)(old, wanted);
            (block, if block.is_null() { old_size } else { (own.size)(block) })
        })
    }
}

unsafe extern "C" fn counted_free(block: *mut c_void) {
    let own = OWN.wait();
    // SAFETY: as above.
    unsafe {
        LEFT.set(LEFT.get().map(|left| left + i64::from((own.size)(block))));
        (own.free)(block);
    }
}
