//! A guest's stdout: a bounded buffer between the instance and whoever sends the response.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// The writer waits once this much is unread.
const CAPACITY: usize = 64 << 10;

/// Only the two ends of one request ever take its lock.
#[derive(Default)]
pub struct Pipe(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    unread: Vec<u8>,
    reader: Option<Waker>,
    writer: Option<Waker>,
    discarding: bool,
    closed: bool,
}

impl Pipe {
    pub(in crate::sandbox) async fn write(&self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let written = std::future::poll_fn(|cx| self.poll_write(cx, bytes)).await;
            bytes = &bytes[written..];
        }
    }

    fn poll_write(&self, cx: &Context<'_>, bytes: &[u8]) -> Poll<usize> {
        let mut inner = self.lock();
        if inner.discarding {
            return Poll::Ready(bytes.len());
        }
        if inner.unread.len() >= CAPACITY {
            inner.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let length = bytes.len().min(CAPACITY);
        inner.unread.extend_from_slice(&bytes[..length]);
        inner.reader.take().into_iter().for_each(Waker::wake);
        Poll::Ready(length)
    }

    pub(in crate::sandbox) fn close(&self) {
        let mut inner = self.lock();
        inner.closed = true;
        inner.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Whether the guest has said that it will write no more, though it may still run.
    pub fn is_closed(&self) -> bool {
        self.lock().closed
    }

    /// As `is_closed`. If it is not, the task is woken by the close, or by the next write.
    pub fn poll_closed(&self, cx: &Context<'_>) -> Poll<()> {
        let mut inner = self.lock();
        if inner.closed {
            return Poll::Ready(());
        }
        inner.reader = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Takes what has been written.
    pub fn take(&self) -> Vec<u8> {
        let mut inner = self.lock();
        inner.writer.take().into_iter().for_each(Waker::wake);
        std::mem::take(&mut inner.unread)
    }

    /// Lets all later writes succeed unread, so that a guest can finish without its client.
    pub fn discard(&self) {
        self.lock().discarding = true;
        self.take();
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
