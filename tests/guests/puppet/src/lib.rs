//! Follows its steps as a wasi:http handler. What it prints is read as a CGI response.
#![cfg(target_env = "p2")]

mod steps;

use std::io::{self, Write};

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};
use wasip2::io::streams::OutputStream;

struct Puppet;

wasip2::http::proxy::export!(Puppet);

struct Output {
    head: Vec<u8>,
    reply: Option<ResponseOutparam>,
    /// In the order in which they must be dropped.
    body: Option<(OutputStream, OutgoingBody)>,
}

impl Output {
    fn begin(&mut self, reply: ResponseOutparam) {
        let (fields, mut status) = (Fields::new(), 200);
        for (name, value) in
            str::from_utf8(&self.head).unwrap().lines().flat_map(|l| l.split_once(": "))
        {
            match name {
                "Status" => status = value.parse().unwrap(),
                _ => fields.append(name, value.as_bytes()).unwrap(),
            }
        }
        let response = OutgoingResponse::new(fields);
        response.set_status_code(status).unwrap();
        let body = response.body().unwrap();
        ResponseOutparam::set(reply, Ok(response));
        self.body = Some((body.write().unwrap(), body));
    }

    fn finish(&mut self) {
        if let Some((stream, body)) = self.body.take() {
            drop(stream);
            let _ = OutgoingBody::finish(body, None);
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some((stream, _)) = &mut self.body {
            return Write::write(stream, bytes);
        }
        self.head.push(bytes[0]);
        if let Some(reply) = self.reply.take_if(|_| self.head.ends_with(b"\n\n")) {
            self.begin(reply);
        }
        Ok(1)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Guest for Puppet {
    fn handle(request: IncomingRequest, reply: ResponseOutparam) {
        let (body, handle) = (request.consume().unwrap(), reply.handle());
        let mut output = Output { head: Vec::new(), reply: Some(reply), body: None };
        steps::follow(&mut body.stream().unwrap(), &mut output, |output, step| match step {
            "close" => output.finish(),
            "abandon" => output.body = None,
            "refuse" => {
                ResponseOutparam::set(output.reply.take().unwrap(), Err(ErrorCode::LoopDetected))
            }
            // SAFETY: it is not, as the handle is spent. The host must cope.
            "answer-again" => output.begin(unsafe { ResponseOutparam::from_handle(handle) }),
            "request" => {
                let (scheme, authority) = (request.scheme().unwrap(), request.authority().unwrap());
                let path = request.path_with_query().unwrap();
                write!(output, "url={scheme:?} {authority}{path}\0").unwrap();
                for (name, value) in request.headers().entries() {
                    write!(output, "{name}={}\0", String::from_utf8_lossy(&value)).unwrap();
                }
            }
            _ => panic!("{step}"),
        });
        output.finish();
    }
}
