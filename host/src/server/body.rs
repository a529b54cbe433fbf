//! A response's body: bytes that are all there, or the stdout of a guest that is still running.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::StatusCode;
use hyper::body::{Frame, SizeHint};
use tokio::task::JoinHandle;

use super::activity::InFlight;
use super::encoder::Encoder;
use super::execution::Run;
use super::record::Record;
use crate::sandbox::Pipe;

#[derive(Default)]
pub struct Body {
    ready: Bytes,
    rest: Option<Box<Stream>>,
    pub(super) record: Option<Record>,
    /// Keeps the connection from counting as idle.
    pub(super) in_flight: Option<InFlight>,
}

impl Body {
    pub fn streamed(start: Bytes, rest: Stream) -> Self {
        Self { ready: start, rest: Some(Box::new(rest)), ..Self::default() }
    }

    /// Drops the bytes that are ready, and says how many there were, if any.
    pub(super) fn discard(&mut self) -> Option<usize> {
        Some(std::mem::take(&mut self.ready).len()).filter(|length| *length > 0)
    }

    pub(super) fn encode(&mut self, mut encoder: Encoder) {
        let encoded = match &mut self.rest {
            None => encoder.finish(&self.ready),
            Some(stream) => encoder.piece(&self.ready).inspect(|_| stream.encoder = Some(encoder)),
        };
        // An encoder that writes to memory does not fail.
        self.ready = encoded.unwrap_or_default();
    }
}

impl From<Bytes> for Body {
    fn from(ready: Bytes) -> Self {
        Self { ready, ..Self::default() }
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let next = match &mut *self {
            Self { ready, .. } if !ready.is_empty() => Poll::Ready(Some(Ok(std::mem::take(ready)))),
            Self { rest: Some(stream), .. } => stream.poll_next(cx),
            Self { rest: None, .. } => Poll::Ready(None),
        };
        if let Some(in_flight) = &mut self.in_flight {
            in_flight.set_working(next.is_pending());
            if let Poll::Ready(Some(Err(_))) = next {
                in_flight.abort();
            }
        }
        if let (Some(record), Poll::Ready(Some(Ok(bytes)))) = (&mut self.record, &next) {
            record.bytes += bytes.len() as u64;
        }
        next.map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.ready.is_empty() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match self.rest {
            Some(_) => SizeHint::default(),
            None => SizeHint::with_exact(self.ready.len() as u64),
        }
    }
}

/// The guest has a task of its own here: hyper does not poll a body while the client is not
/// reading, and the guest's timeout must fire all the same.
pub struct Stream {
    guest: JoinHandle<Result<(), StatusCode>>,
    stdout: Arc<Pipe>,
    must_finish: bool,
    succeeded: Option<bool>,
    encoder: Option<Encoder>,
}

impl Stream {
    pub fn new(run: Run, stdout: Arc<Pipe>, must_finish: bool) -> Self {
        Self { guest: tokio::spawn(run), stdout, must_finish, succeeded: None, encoder: None }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        // The end is looked for first, so that no write can slip in between the two checks.
        if self.succeeded.is_none()
            && let Poll::Ready(outcome) = Pin::new(&mut self.guest).poll(cx)
        {
            self.succeeded = Some(matches!(outcome, Ok(Ok(()))));
        }
        let written = self.stdout.take(Some(cx.waker()));
        match self.succeeded {
            _ if !written.is_empty() => Poll::Ready(Some(match &mut self.encoder {
                Some(encoder) => encoder.piece(&written),
                None => Ok(written.into()),
            })),
            None => Poll::Pending,
            Some(true) => Poll::Ready(self.encoder.take().map(|encoder| encoder.finish(&[]))),
            Some(false) => Poll::Ready(Some(Err(io::Error::other("the guest failed")))),
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if self.must_finish {
            self.stdout.discard();
        } else {
            self.guest.abort();
        }
    }
}
