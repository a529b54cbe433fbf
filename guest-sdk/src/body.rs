//! The bytes of a request or a response, in memory or still to come.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, Cursor, ErrorKind, Read, Write};

use crate::{Error, Result};

/// How much of a streamed body is in memory at once.
const CHUNK: usize = 64 * 1024;

/// Not `dyn Read`, whose vtable would link every provided method of the trait.
type ReadFn = dyn FnMut(&mut [u8]) -> io::Result<usize>;

type Producer = dyn FnOnce(&mut dyn Write) -> Result<()>;

/// The content of a message: exact bytes, held in memory or streamed.
///
/// Strings, byte vectors, slices and arrays convert into one. Owned values are not copied.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// assert_eq!(Body::from("hi").as_bytes(), Some(&b"hi"[..]));
/// assert_eq!(Body::from_reader(&b"streamed"[..]).into_bytes()?, b"streamed");
/// # Ok::<(), Error>(())
/// ```
pub struct Body(Source);

enum Source {
    Bytes(Vec<u8>),
    Reader(BodyReader),
    Producer(Box<Producer>),
}

impl Body {
    /// A body of no bytes.
    pub const fn empty() -> Self {
        Self(Source::Bytes(Vec::new()))
    }

    /// A body that is read, piece by piece, while it is sent.
    pub fn from_reader(reader: impl Read + 'static) -> Self {
        BodyReader::new(reader, None).into()
    }

    /// A body of exactly `length` bytes. It is an error for the reader to end sooner.
    pub(crate) fn sized(reader: impl Read + 'static, length: u64) -> Self {
        BodyReader::new(reader, Some(length)).into()
    }

    /// A body that `produce` writes while it is sent. See [`stream`](crate::stream).
    pub fn from_fn(produce: impl FnOnce(&mut dyn Write) -> Result<()> + 'static) -> Self {
        Self(Source::Producer(Box::new(produce)))
    }

    /// The bytes, unless they are streamed.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match &self.0 {
            Source::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The number of bytes, if that is known without reading them.
    pub fn length(&self) -> Option<u64> {
        match &self.0 {
            Source::Bytes(bytes) => Some(bytes.len() as u64),
            Source::Reader(reader) => reader.left,
            Source::Producer(_) => None,
        }
    }

    /// Gathers all the bytes in memory.
    ///
    /// # Errors
    ///
    /// If a stream fails, or its length does not fit in memory.
    pub fn into_bytes(self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self.0 {
            Source::Bytes(all) => bytes = all,
            Source::Reader(mut reader) => {
                let length = usize::try_from(reader.left.unwrap_or(0)).unwrap_or(usize::MAX);
                bytes.try_reserve_exact(length).map_err(Error::unlocated)?;
                reader.read_to_end(&mut bytes).map_err(Error::unlocated)?;
            }
            Source::Producer(produce) => produce(&mut bytes)?,
        }
        Ok(bytes)
    }

    /// Adds a body that is known to be short to `buffer`. A reader is read straight into it.
    pub(crate) fn append_to(self, buffer: &mut Vec<u8>) -> Result<()> {
        match self.0 {
            Source::Bytes(bytes) => {
                buffer.extend_from_slice(&bytes);
                Ok(())
            }
            Source::Reader(mut reader @ BodyReader { left: Some(length), .. }) => {
                let start = buffer.len();
                buffer.resize(start + length as usize, 0);
                reader.read_exact(&mut buffer[start..]).map_err(Error::unlocated)
            }
            source => Self(source).write_to(buffer),
        }
    }

    /// Writes all the bytes to `out`, without gathering a stream in memory.
    ///
    /// # Errors
    ///
    /// If a stream or `out` fails.
    pub fn write_to(self, out: &mut dyn Write) -> Result<()> {
        match self.0 {
            Source::Bytes(bytes) => out.write_all(&bytes).map_err(Error::unlocated),
            Source::Reader(reader) => reader.copy_to(out).map_err(Error::unlocated),
            Source::Producer(produce) => produce(out),
        }
    }

    pub(crate) fn into_reader(self) -> BodyReader {
        if let Source::Reader(reader) = self.0 {
            return reader;
        }
        match self.into_bytes() {
            Ok(bytes) => {
                let length = bytes.len() as u64;
                BodyReader::new(Cursor::new(bytes), Some(length))
            }
            Err(error) => BodyReader::failing(error.details().to_string()),
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::empty()
    }
}

macro_rules! body_from_bytes {
    ($($type:ty),*) => {$(
        impl From<$type> for Body {
            fn from(bytes: $type) -> Self {
                Self(Source::Bytes(bytes.into()))
            }
        }
    )*};
}

// Borrowed text is copied, so that `text(req.param("name"))` compiles.
body_from_bytes!(Vec<u8>, &[u8], Cow<'_, [u8]>, String, &str);

impl From<&String> for Body {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<Cow<'_, str>> for Body {
    fn from(text: Cow<'_, str>) -> Self {
        text.into_owned().into()
    }
}

impl<const N: usize> From<[u8; N]> for Body {
    fn from(bytes: [u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl<const N: usize> From<&[u8; N]> for Body {
    fn from(bytes: &[u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<()> for Body {
    fn from((): ()) -> Self {
        Self::empty()
    }
}

impl From<BodyReader> for Body {
    fn from(reader: BodyReader) -> Self {
        Self(Source::Reader(reader))
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").field("length", &self.length()).finish_non_exhaustive()
    }
}

/// A request's body as a stream, from [`Request::take_reader`](crate::Request::take_reader).
///
/// It is unbuffered, and fails with `UnexpectedEof` if the body is shorter than announced. It
/// converts into a [`Body`], to be sent on without being held in memory.
pub struct BodyReader {
    read: Box<ReadFn>,
    left: Option<u64>,
}

impl BodyReader {
    fn new(mut reader: impl Read + 'static, left: Option<u64>) -> Self {
        Self { read: Box::new(move |buffer| reader.read(buffer)), left }
    }

    pub(crate) fn failing(cause: String) -> Self {
        Self { read: Box::new(move |_| Err(io::Error::other(cause.clone()))), left: None }
    }

    fn at_most(&self, limit: usize) -> usize {
        self.left.map_or(limit, |left| left.min(limit as u64) as usize)
    }

    /// `io::copy` would make eight times as many calls to the host.
    fn copy_to(mut self, out: &mut dyn Write) -> io::Result<()> {
        let mut chunk = vec![0; self.at_most(CHUNK)];
        loop {
            match self.read(&mut chunk) {
                Ok(0) => return Ok(()),
                Ok(count) => out.write_all(&chunk[..count])?,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            // A source of unknown length may be live, and keep the next read waiting.
            if self.left.is_none() {
                out.flush()?;
            }
        }
    }
}

impl Read for BodyReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.at_most(buffer.len());
        if wanted == 0 {
            return Ok(0);
        }
        let count = (self.read)(&mut buffer[..wanted])?;
        if let Some(left) = &mut self.left {
            if count == 0 {
                let message = format!("the body ended {left} bytes short of its length");
                return Err(io::Error::new(ErrorKind::UnexpectedEof, message));
            }
            *left -= count as u64;
        }
        Ok(count)
    }
}

impl fmt::Debug for BodyReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BodyReader").field("left", &self.left).finish_non_exhaustive()
    }
}
