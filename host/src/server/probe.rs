//! Sends one request to a table that is not live yet.

use std::net::Ipv4Addr;

use http::{Request, Uri};
use http_body_util::BodyExt;

use super::Body;
use crate::gateway::{self, Origin, Peer};
use crate::log::RequestId;
use crate::routes::{self, Pattern};
use crate::table::Table;

/// Succeeds if `route` answers a GET of `target` with a 2xx status and a whole body.
pub async fn probe(table: &Table, route: &Pattern, target: &str) -> Result<(), String> {
    let uri: Uri = target.parse().map_err(|_| "that is not a path")?;
    let (mut head, ()) = Request::new(()).into_parts();
    head.uri = uri;
    let path = routes::resolve(head.uri.path())?;
    let host = route.host().unwrap_or("localhost");
    let function =
        table.find(host, &path).filter(|function| function.mount == *route).ok_or_else(|| {
            format!("route \"{route}\" does not serve it; give the whole path, as a client would")
        })?;
    let peer = Peer::new((Ipv4Addr::LOCALHOST, 0).into(), host.into(), false);
    let origin = Origin::of(&head, &peer)?;

    let id = &RequestId::new();
    let request = gateway::Request {
        head: &head,
        path: &path,
        origin: &origin,
        peer: &peer,
        id,
        body_length: 0,
    };
    // The version that hangs, and fills the queue, is the one most in need of replacing.
    let (status, mut body) = match function.respond(&request, Default::default(), true).await {
        Ok(response) => (response.status(), Body::from(response.into_body())),
        Err(status) => (status, Body::default()),
    };
    if !status.is_success() {
        return Err(format!("the answer was {status}; the host's log may say more"));
    }
    while let Some(frame) = body.frame().await {
        frame.map_err(|_| "the answer broke off; the host's log says why")?;
    }
    Ok(())
}
