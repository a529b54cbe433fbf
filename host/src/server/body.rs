//! A response's body: bytes that are all there, or the stdout of a guest that is still running.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

use super::activity::InFlight;
use super::encoder::Encoder;
use super::record::Record;
use super::stream::Stream;

#[derive(Default)]
pub struct Body {
    ready: Bytes,
    stream: Option<Box<Stream>>,
    pub(super) record: Option<Record>,
    /// Keeps the connection from counting as idle.
    pub(super) in_flight: Option<InFlight>,
}

impl Body {
    pub fn streamed(stream: Stream) -> Self {
        Self { stream: Some(Box::new(stream)), ..Self::default() }
    }

    /// Drops the bytes that are ready, and says how many there were, if any.
    pub(super) fn discard(&mut self) -> Option<usize> {
        Some(std::mem::take(&mut self.ready).len()).filter(|length| *length > 0)
    }

    pub(super) fn encode(&mut self, encoder: Encoder) {
        match &mut self.stream {
            // An encoder that writes to memory does not fail.
            None => self.ready = encoder.finish(&self.ready).unwrap_or_default(),
            Some(stream) => stream.encode(encoder),
        }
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
            Self { stream: Some(stream), .. } => stream.poll_next(cx),
            Self { stream: None, .. } => Poll::Ready(None),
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
        self.ready.is_empty() && self.stream.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match &self.stream {
            Some(stream) => stream.length().map(SizeHint::with_exact).unwrap_or_default(),
            None => SizeHint::with_exact(self.ready.len() as u64),
        }
    }
}
