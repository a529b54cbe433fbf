//! The real imports. All of the client's `unsafe` is here.

#![expect(unsafe_code, reason = "the host's functions take pointers into the module's memory")]

use super::Imports;

#[link(wasm_import_module = "wasi_experimental_http")]
unsafe extern "C" {
    fn req(
        url: *const u8,
        url_length: usize,
        method: *const u8,
        method_length: usize,
        headers: *const u8,
        headers_length: usize,
        body: *const u8,
        body_length: usize,
        status: *mut u16,
        handle: *mut u32,
    ) -> u32;
    fn headers_get_all(handle: u32, buffer: *mut u8, length: usize, written: *mut usize) -> u32;
    fn body_read(handle: u32, buffer: *mut u8, length: usize, written: *mut usize) -> u32;
    // Takes no pointer. The import's module keeps it apart from libc's `close`.
    safe fn close(handle: u32) -> u32;
}

pub(in crate::client) struct Host;

impl Imports for Host {
    fn req(&self, url: &str, method: &str, headers: &[u8], body: &[u8]) -> Result<(u16, u32), u32> {
        let (mut status, mut handle) = (0, 0);
        // SAFETY: each pair is a live slice, which the host only reads. The last two pointers are
        // to live integers of the widths that it writes.
        let code = unsafe {
            req(
                url.as_ptr(),
                url.len(),
                method.as_ptr(),
                method.len(),
                headers.as_ptr(),
                headers.len(),
                body.as_ptr(),
                body.len(),
                &mut status,
                &mut handle,
            )
        };
        check(code, (status, handle))
    }

    fn headers_get_all(&self, handle: u32, buffer: &mut [u8]) -> Result<usize, u32> {
        let mut written = 0;
        // SAFETY: the buffer and the integer are ours to write, and the length is the buffer's.
        let code =
            unsafe { headers_get_all(handle, buffer.as_mut_ptr(), buffer.len(), &mut written) };
        check(code, written)
    }

    fn body_read(&self, handle: u32, buffer: &mut [u8]) -> Result<usize, u32> {
        let mut written = 0;
        // SAFETY: the buffer and the integer are ours to write, and the length is the buffer's.
        let code = unsafe { body_read(handle, buffer.as_mut_ptr(), buffer.len(), &mut written) };
        check(code, written)
    }

    fn close(&self, handle: u32) {
        // It succeeds even for an unknown handle.
        close(handle);
    }
}

fn check<T>(code: u32, value: T) -> Result<T, u32> {
    if code == 0 { Ok(value) } else { Err(code) }
}
