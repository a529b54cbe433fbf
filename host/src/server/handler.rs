//! Takes one request from its head to its response.

use std::sync::Arc;

use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::body::Body;
use super::upload::Upload;
use super::{Host, batch, execution, plain, upload};
use crate::cgi::{self, Origin, Peer};
use crate::routes::{self, HEALTH};
use crate::sandbox::Input;
use crate::table::Function;

/// `Err` is a response given before the request's body was read to its end.
pub async fn handle(
    host: &Host,
    peer: &Peer,
    request: Request<Incoming>,
) -> Result<Response<Body>, Response<Body>> {
    let (head, body) = request.into_parts();
    // A success would turn the connection into a tunnel.
    if head.method == Method::CONNECT {
        return Err(plain::status(StatusCode::NOT_IMPLEMENTED));
    }
    let path = routes::resolve(head.uri.path()).map_err(plain::bad_request)?;
    if path == HEALTH {
        return Err(plain::text(StatusCode::OK, "OK"));
    }
    let origin = Origin::of(&head, peer).map_err(plain::bad_request)?;
    let function = host.table.load().find(&path).cloned();
    let function = function.ok_or_else(|| plain::text(StatusCode::NOT_FOUND, ""))?;

    let grants = &function.program.grants;
    let upload = upload::receive(body, grants.limits.max_body, &grants.quota.uploads, host);
    let upload = upload.await.map_err(|refusal| {
        grants.warn(refusal.explain("`max_body`"));
        plain::status(refusal.status())
    })?;
    let batched = batch::is_worthwhile();
    if batched {
        batch::before_running().await;
    }
    let response = invoke(&function, &head, &path, &origin, peer, upload).await;
    if batched {
        batch::before_sending().await;
    }
    Ok(response)
}

pub(super) fn invoke<'a>(
    function: &'a Function,
    head: &'a Parts,
    path: &str,
    origin: &Origin<'_>,
    peer: &Peer,
    upload: Upload,
) -> impl Future<Output = Response<Body>> + use<'a> {
    let request = cgi::Request { head, path, origin, peer, body_length: upload.length };
    let input = Input {
        environment: function.script.environment(&request),
        arguments: function.script.arguments(&request),
        stdin: upload.stdin,
        stdout: Arc::default(),
    };
    execution::respond(&function.program, &head.method, input)
}
