//! Requests that the host makes itself: a deploy's check, and a schedule's run.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::{Method, Request, StatusCode, Uri};
use http_body_util::BodyExt;

use super::Body;
use crate::config::Schedule;
use crate::gateway::{self, Function, Origin, Peer};
use crate::log::RequestId;
use crate::routes::{self, Pattern};
use crate::sandbox::Input;
use crate::table::Table;
use crate::trace::Span;

/// Succeeds if `route` answers a GET of `target` with a 2xx status and a whole body.
pub async fn probe(table: &Table, route: &Pattern, target: &str) -> Result<(), String> {
    let uri: Uri = target.parse().map_err(|_| "that is not a path")?;
    let function = table.find(host_of(route), &routes::resolve(uri.path())?);
    let function = function.filter(|function| function.mount == *route).ok_or_else(|| {
        format!("route \"{route}\" does not serve it; give the whole path, as a client would")
    })?;
    // The version that hangs, and fills the queue, is the one most in need of replacing.
    let input = Input { skips_queues: true, ..Input::default() };
    match ask(function, (Method::GET, uri), &local(route), &RequestId::new(), input).await? {
        status if status.is_success() => Ok(()),
        status => Err(format!("the answer was {status}; the host's log may say more")),
    }
}

/// Gives the status once the instance has ended, which may be after its response.
pub async fn run_scheduled(
    function: &Arc<Function>,
    schedule: &Schedule,
    id: &RequestId,
) -> Result<StatusCode, String> {
    let (witness, ended) = tokio::sync::oneshot::channel();
    let (peer, input) = (
        local(&function.mount).scheduled(&schedule.text),
        Input { _witness: Some(witness), ..Input::default() },
    );
    let outcome =
        ask(function, (Method::POST, schedule.target.clone().into()), &peer, id, input).await;
    let _ = ended.await;
    outcome
}

fn host_of(route: &Pattern) -> &str {
    route.host().unwrap_or("localhost")
}

fn local(route: &Pattern) -> Peer {
    Peer::new((Ipv4Addr::LOCALHOST, 0).into(), host_of(route).into(), false)
}

async fn ask(
    function: &Arc<Function>,
    (method, uri): (Method, Uri),
    peer: &Peer,
    id: &RequestId,
    input: Input,
) -> Result<StatusCode, String> {
    let (mut head, ()) = Request::new(()).into_parts();
    (head.method, head.uri) = (method, uri);
    let id = &mut id.clone();
    let mut span = Span::for_request(id, &mut head.headers);
    if let Some(span) = &mut span {
        span.method(&head.method).name(function.route.as_str()).text("url.path", head.uri.path());
    }
    let (path, origin) = (routes::resolve(head.uri.path())?, Origin::of(&head, peer)?);
    let request =
        gateway::Request { head: &head, path: &path, origin: &origin, peer, id, body_length: 0 };
    let (status, mut body) = match function.respond(&request, input).await {
        Ok(response) => (response.status(), Body::from(response.into_body())),
        Err(status) => (status, Body::default()),
    };
    span.iter_mut().for_each(|span| _ = span.status(status.as_u16(), 500));
    while let Some(frame) = body.frame().await {
        frame.map_err(|_| "the answer broke off; the host's log says why")?;
    }
    Ok(status)
}
