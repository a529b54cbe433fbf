//! A server on loopback for the host to call, which answers as a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

pub struct Upstream {
    pub address: SocketAddr,
    pub url: String,
    seen: Arc<Seen>,
}

#[derive(Default)]
struct Seen {
    requests: Mutex<Vec<String>>,
    connections: AtomicUsize,
}

impl Upstream {
    /// `answer` gets the whole request as text, and gives the bytes to send back.
    pub fn start(answer: impl Fn(&str) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::on("127.0.0.1:0", answer)
    }

    pub fn on(address: &str, answer: impl Fn(&str) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let (address, seen) = (listener.local_addr().unwrap(), Arc::new(Seen::default()));
        let shared = (Arc::new(answer), seen.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().take(10_000).flatten() {
                let (answer, seen) = shared.clone();
                seen.connections.fetch_add(1, Ordering::Relaxed);
                std::thread::spawn(move || converse(stream, &*answer, &seen));
            }
        });
        Self { address, url: format!("http://{address}"), seen }
    }

    pub fn requests(&self) -> Vec<String> {
        self.seen.requests.lock().unwrap().clone()
    }

    pub fn connections(&self) -> usize {
        self.seen.connections.load(Ordering::Relaxed)
    }
}

fn converse(stream: TcpStream, answer: &dyn Fn(&str) -> Vec<u8>, seen: &Seen) -> Option<()> {
    let mut stream = BufReader::new(stream);
    // Anything but a method is the start of a TLS handshake.
    while stream.fill_buf().ok()?.first()?.is_ascii_uppercase() {
        let mut request = String::new();
        while !request.ends_with("\r\n\r\n") {
            stream.read_line(&mut request).ok().filter(|length| *length > 0)?;
        }
        let length =
            request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = Vec::new();
        stream.by_ref().take(length.unwrap_or(0)).read_to_end(&mut body).ok()?;
        request += &String::from_utf8_lossy(&body);
        seen.requests.lock().unwrap().push(request.clone());
        let mut response = answer(&request);
        if request.starts_with("HEAD ") {
            response.truncate(response.windows(4).position(|end| end == b"\r\n\r\n")? + 4);
        }
        stream.get_mut().write_all(&response).ok()?;
    }
    None
}

/// Each of `headers` ends in CRLF.
pub fn respond(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let head =
        format!("HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n", body.as_ref().len());
    [head.as_bytes(), body.as_ref()].concat()
}
