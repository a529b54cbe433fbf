//! Reads a guest's stdout as a status, headers and the start of a body.

use std::fmt;

use bytes::{Buf, Bytes};
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// The headers that concern one connection, and so are never a guest's to set.
pub const HOP_BY_HOP: [&str; 7] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

#[derive(Debug, PartialEq, Eq)]
pub struct Head {
    pub status: StatusCode,
    /// Without the headers that concern the connection or the framing, which are the host's.
    pub headers: HeaderMap,
    /// The guest's own `Content-Length`. It is only believed where no body is sent.
    pub declared_length: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Malformed {
    Empty,
    Unfinished,
    TooLarge,
    NotUtf8,
    Status,
    Value(HeaderName),
    NoResponse,
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => f.write_str("it wrote nothing to stdout"),
            Self::Unfinished => f.write_str("no blank line ends its headers"),
            Self::TooLarge => {
                f.write_str("its headers are too large or too many; raise `max_response_headers`")
            }
            Self::NotUtf8 => f.write_str("its headers are not UTF-8"),
            Self::Status => f.write_str("its Status is not a number from 200 to 999"),
            Self::Value(name) => write!(f, "its {name} header holds a control character"),
            Self::NoResponse => f.write_str("it gave none of Content-Type, Status and Location"),
        }
    }
}

/// Takes stdout in whatever pieces it was written.
pub struct HeadReader {
    limit: usize,
    bytes: Vec<u8>,
    /// Whether the last byte other than CR was an LF.
    after_newline: bool,
}

impl HeadReader {
    pub fn new(limit: usize) -> Self {
        Self { limit, bytes: Vec::new(), after_newline: false }
    }

    /// Returns the head once it is whole, with what has been written of the body.
    pub fn push(&mut self, piece: Vec<u8>) -> Result<Option<(Head, Bytes)>, Malformed> {
        let seen = self.bytes.len();
        if seen == 0 {
            self.bytes = piece;
        } else {
            self.bytes.extend(piece);
        }
        for index in seen..self.bytes.len().min(self.limit) {
            match self.bytes[index] {
                b'\r' => {}
                b'\n' if self.after_newline => {
                    let head = parse(&self.bytes[..index])?;
                    let mut body = Bytes::from(std::mem::take(&mut self.bytes));
                    body.advance(index + 1);
                    return Ok(Some((head, body)));
                }
                byte => self.after_newline = byte == b'\n',
            }
        }
        if self.bytes.len() >= self.limit { Err(Malformed::TooLarge) } else { Ok(None) }
    }

    /// What is wrong, given that the guest has ended without a whole head.
    pub fn at_end(&self) -> Malformed {
        if self.bytes.is_empty() { Malformed::Empty } else { Malformed::Unfinished }
    }
}

fn parse(bytes: &[u8]) -> Result<Head, Malformed> {
    let text = str::from_utf8(bytes).map_err(|_| Malformed::NotUtf8)?;
    let mut headers = HeaderMap::new();
    let (mut status, mut declared_length) = (None, None);
    let mut connection_only = Vec::new();

    // As in WAGI, every CR is dropped, and a line that is no header is skipped.
    for line in text.split('\n') {
        let (line, cleaned) = (line.trim_end_matches('\r'), &mut String::new());
        let line = if line.contains('\r') {
            *cleaned = line.replace('\r', "");
            cleaned
        } else {
            line
        };
        let Some((name, value)) = line.split_once(':') else { continue };
        let (name, value) = (name.trim_ascii(), value.trim_matches([' ', '\t']));
        if name.eq_ignore_ascii_case("status") {
            status = Some(parse_status(value)?);
            continue;
        }
        let Ok(name) = HeaderName::try_from(name) else { continue };
        match name.as_str() {
            "content-length" => declared_length = value.parse().ok(),
            "connection" => connection_only.extend(value.split(',').map(|n| n.trim().to_owned())),
            name if HOP_BY_HOP.contains(&name) => {}
            _ => add(&mut headers, name, value)?,
        }
    }

    let status = match status {
        Some(status) => status,
        None if headers.contains_key(header::LOCATION) => StatusCode::FOUND,
        None if headers.contains_key(header::CONTENT_TYPE) => StatusCode::OK,
        None => return Err(Malformed::NoResponse),
    };
    for name in connection_only {
        headers.remove(name);
    }
    Ok(Head { status, headers, declared_length })
}

fn add(headers: &mut HeaderMap, name: HeaderName, value: &str) -> Result<(), Malformed> {
    let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) else {
        return Err(Malformed::Value(name));
    };
    // Clients reject or misread a repeat of these, so the last one stands.
    let added = if name == header::CONTENT_TYPE || name == header::LOCATION {
        headers.try_insert(name, value).map(drop)
    } else {
        headers.try_append(name, value).map(drop)
    };
    added.map_err(|_| Malformed::TooLarge)
}

fn parse_status(value: &str) -> Result<StatusCode, Malformed> {
    let code = value.split([' ', '\t']).next().unwrap_or_default();
    // An interim status cannot be the answer to a request.
    code.parse().ok().filter(|code: &StatusCode| !code.is_informational()).ok_or(Malformed::Status)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Feeds `output` in pieces of the given sizes, then the rest.
    fn read(output: &[u8], sizes: &[usize], limit: usize) -> Result<(Head, Vec<u8>), Malformed> {
        let (mut reader, mut rest) = (HeadReader::new(limit), output);
        for size in sizes.iter().chain([&usize::MAX]) {
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(*size));
            if let Some((head, body)) = reader.push(piece.to_vec())? {
                return Ok((head, [&body, rest].concat()));
            }
        }
        Err(reader.at_end())
    }

    fn head(output: &str) -> Result<Head, Malformed> {
        read(output.as_bytes(), &[], 1 << 20).map(|(head, _)| head)
    }

    #[test]
    fn status_beats_location_in_either_order() {
        assert_eq!(head("Status: 301\nLocation: /a\n\n").unwrap().status, 301);
        assert_eq!(head("Location: /a\nSTATUS:301 Moved\n\n").unwrap().status, 301);
        assert_eq!(head("Content-Type: a/b\nLocation: /a\n\n").unwrap().status, 302);
    }

    #[test]
    fn each_fault_has_its_own_cause() {
        for (output, cause) in [
            ("", Malformed::Empty),
            ("Content-Type: a/b\n", Malformed::Unfinished),
            ("X-A: 1\n\n", Malformed::NoResponse),
            ("Status: 20\n\n", Malformed::Status),
            ("Status: 2000\n\n", Malformed::Status),
            ("Status: 101\n\n", Malformed::Status),
            ("Status: 200\nX-A: a\0\n\n", Malformed::Value(HeaderName::from_static("x-a"))),
        ] {
            assert_eq!(head(output), Err(cause), "{output:?}");
        }
        assert_eq!(read(b"Status: 200\nA: \xff\n\n", &[], 99), Err(Malformed::NotUtf8));
    }

    #[test]
    fn the_limit_counts_the_blank_line_but_not_the_body() {
        assert!(read(b"Status: 200\n\nbody", &[], 13).is_ok());
        assert_eq!(read(b"Status: 200\n\nbody", &[], 12), Err(Malformed::TooLarge));
    }

    #[test]
    fn more_headers_than_a_map_holds_are_refused() {
        let lines: String = (0..40_000).map(|n| format!("h{n}:\n")).collect();
        assert_eq!(head(&format!("Status: 200\n{lines}\n")), Err(Malformed::TooLarge));
    }

    #[test]
    fn a_stray_cr_starts_no_header_and_other_lines_are_skipped() {
        let head = head("noise\nbad name: x\nStatus: 200\nX-A: a\rX-B: b\r\n\r\n").unwrap();
        assert_eq!((head.headers.len(), &head.headers["x-a"]), (1, &"aX-B: b".parse().unwrap()));
    }

    fn any_output() -> impl Strategy<Value = Vec<u8>> {
        let words =
            ["\n", "\r\n", "\r", ":", " ", "Status: 200\n", "Location:", "Connection:", "a"];
        let piece = prop_oneof![
            8 => prop::sample::select(words.to_vec()).prop_map(|word| word.as_bytes().to_vec()),
            1 => prop::collection::vec(any::<u8>(), 0..4),
        ];
        prop::collection::vec(piece, 0..24).prop_map(|pieces| pieces.concat())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_bytes_read_the_same_however_they_are_split(
            output in any_output(),
            sizes in prop::collection::vec(0..9usize, 0..40),
            limit in 1..120usize,
        ) {
            prop_assert_eq!(read(&output, &sizes, limit), read(&output, &[], limit));
        }

        #[test]
        fn a_well_formed_response_comes_back_as_written(
            status in 200..1000u16,
            cookies in prop::collection::vec("[!-~]{0,8}", 0..4),
            end in "\r?\n",
            body in prop::collection::vec(any::<u8>(), 0..64),
            sizes in prop::collection::vec(0..9usize, 0..40),
        ) {
            let lines: String = cookies.iter().map(|c| format!("Set-Cookie: {c}{end}")).collect();
            let output = [format!("{lines}Status: {status}{end}{end}").as_bytes(), &body].concat();
            let (head, rest) = read(&output, &sizes, 1024).unwrap();
            let values: Vec<_> = head.headers.values().map(|v| v.to_str().unwrap()).collect();
            prop_assert_eq!(values, cookies);
            prop_assert_eq!((head.status.as_u16(), rest), (status, body));
        }
    }
}
