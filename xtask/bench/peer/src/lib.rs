//! Answers as the plain example does, through wasi:http.
#![cfg(target_env = "p2")]

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

struct Hello;

wasip2::http::proxy::export!(Hello);

impl Guest for Hello {
    fn handle(request: IncomingRequest, reply: ResponseOutparam) {
        let text = format!("Hello from {}\n", request.path_with_query().unwrap_or_default());
        let content_type = ("content-type".to_owned(), b"text/plain; charset=utf-8".to_vec());
        let response = OutgoingResponse::new(Fields::from_list(&[content_type]).unwrap());
        let body = response.body().unwrap();
        ResponseOutparam::set(reply, Ok(response));
        body.write().unwrap().blocking_write_and_flush(text.as_bytes()).unwrap();
        OutgoingBody::finish(body, None).unwrap();
    }
}
