//! What HTTP calls have in common, whichever way a guest makes them.

use bytes::Bytes;
use http::{Method, Response};
use url::Url;

use crate::sandbox::Grants;
use crate::sandbox::instance::Footprint;
use crate::services::internal::{Granted, Session};
use crate::services::outbound::{self, Call, Error, Payload};

/// What a response that the host holds counts as, beyond its headers and body.
const OVERHEAD: u64 = 1 << 10;

pub async fn ask_host(
    grants: &Grants,
    session: &Session,
    method: &Method,
    url: &Url,
    body: &[u8],
) -> Response<Bytes> {
    let granted = Granted {
        stores: &grants.stores,
        databases: &grants.databases,
        warn: &|why| grants.warn(why),
    };
    session.answer(&granted, method, url, body).await
}

/// Makes a call to the host or to the network. Gives its whole response, and how much that has been
/// counted as against the instance's memory.
pub async fn fetch(
    footprint: &Footprint,
    session: &Session,
    call: Call,
) -> Result<(Response<Bytes>, u64), Error> {
    let (grants, mut size) = (&footprint.program.grants, 0);
    let mut count = async |more: usize| {
        let more = more as u64 + if size == 0 { OVERHEAD } else { 0 };
        footprint
            .buffer(more)
            .await
            .map(|()| size += more)
            .map_err(|why| Error::Failed(why.to_string()))
    };
    let received = async {
        if let Payload::Whole(body) = &call.body
            && crate::services::internal::is_addressed(&call.url)
        {
            let response = ask_host(grants, session, &call.method, &call.url, body).await;
            return count(response.body().len()).await.map(|()| response);
        }
        let client = outbound::admit(grants.outbound.as_ref(), &call.url)?;
        let mut reply = Box::pin(client.send(call, grants.limits.http_max_response)).await?;
        count(reply.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum())
            .await?;
        let mut body = Vec::new();
        while let Some(piece) = reply.piece().await? {
            count(piece.len()).await?;
            body.extend_from_slice(&piece);
        }
        let mut response = Response::new(body.into());
        (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
        Ok(response)
    };
    let received = received.await;
    received.map(|response| (response, size)).inspect_err(|_| footprint.free_buffer(size))
}
