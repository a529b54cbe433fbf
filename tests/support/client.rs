//! An HTTP/1 client that sends exactly what it is told, and notices a broken-off response.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::PATIENCE;

pub struct Request {
    address: SocketAddr,
    method: String,
    path: String,
    headers: Vec<(String, String)>,
    body: Option<Vec<u8>>,
}

impl Request {
    pub fn new(address: SocketAddr, method: &str, path: &str) -> Self {
        Self { address, method: method.into(), path: path.into(), headers: Vec::new(), body: None }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = Some(body.as_ref().to_vec());
        self
    }

    /// Sends the request, and leaves the response unread.
    pub fn start(&self) -> Connection {
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.path);
        if !self.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("host")) {
            head += &format!("Host: {}\r\n", self.address);
        }
        let length = self.body.iter().map(|body| ("Content-Length".into(), body.len().to_string()));
        for (name, value) in self.headers.iter().cloned().chain(length) {
            head += &format!("{name}: {value}\r\n");
        }
        let mut connection = Connection::open(self.address);
        connection
            .send([head.as_bytes(), b"\r\n", self.body.as_deref().unwrap_or_default()].concat());
        connection
    }

    pub fn send(&self) -> Reply {
        let mut connection = self.start();
        if self.method == "HEAD" { connection.head() } else { connection.reply() }
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).expect("connecting");
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).expect("sending");
        self
    }

    pub fn reply(&mut self) -> Reply {
        let mut reply = self.head();
        reply.body = self.body(&reply).expect("reading the body");
        reply
    }

    /// Reads a response up to its body.
    pub fn head(&mut self) -> Reply {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\r\n\r\n") {
            assert_ne!(
                self.0.read_until(b'\n', &mut bytes).expect("reading the head"),
                0,
                "closed"
            );
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Response::new(&mut headers);
        head.parse(&bytes).unwrap();
        let pair = |h: &httparse::Header| (h.name.into(), String::from_utf8_lossy(h.value).into());
        Reply {
            status: head.code.unwrap(),
            headers: head.headers.iter().map(pair).collect(),
            body: vec![],
        }
    }

    pub fn body(&mut self, head: &Reply) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        if head.header("transfer-encoding") == Some("chunked") {
            while let Some(chunk) = self.chunk()? {
                body.extend(chunk);
            }
        } else if let Some(length) = head.header("content-length") {
            body.resize(length.parse().unwrap(), 0);
            self.0.read_exact(&mut body)?;
        } else if !matches!(head.status, 204 | 304) {
            self.0.read_to_end(&mut body)?;
        }
        Ok(body)
    }

    /// The next chunk of a chunked body, or `None` at its proper end.
    pub fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let size =
            usize::from_str_radix(line.trim(), 16).map_err(|_| io::ErrorKind::UnexpectedEof)?;
        let mut chunk = vec![0; size + 2];
        self.0.read_exact(&mut chunk)?;
        chunk.truncate(size);
        Ok(Some(chunk).filter(|_| size > 0))
    }

    /// Waits for the host to close the connection, and returns what came before.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        rest
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).expect("a UTF-8 body")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).first().copied()
    }

    pub fn headers(&self, name: &str) -> Vec<&str> {
        let named = self.headers.iter().filter(|(found, _)| found.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    /// The body of a guest that prints its arguments or its environment.
    pub fn strings(&self) -> Vec<&str> {
        self.text().split_terminator('\0').collect()
    }

    pub fn variables(&self) -> BTreeMap<&str, &str> {
        let pairs = self.strings().into_iter().map(|pair| pair.split_once('=').unwrap());
        let variables: BTreeMap<_, _> = pairs.collect();
        assert_eq!(variables.len(), self.strings().len(), "a variable is set twice");
        variables
    }
}
