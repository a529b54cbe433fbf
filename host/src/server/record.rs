//! Enters a request in the metrics and the access log, however it ends.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;
use http::{Method, Uri};

use crate::gateway::Function;
use crate::log::RequestId;
use crate::metrics::UNROUTED;

/// What nginx logs for a client that left before its response began.
const CLIENT_LEFT: u16 = 499;

pub struct Record {
    start: Instant,
    pub function: Option<Arc<Function>>,
    pub status: u16,
    pub bytes: u64,
    access: Option<Box<Access>>,
}

struct Access {
    id: RequestId,
    client: IpAddr,
    method: Method,
    uri: Uri,
}

impl Record {
    pub fn begin(head: &Parts, client: IpAddr, id: &RequestId, access_log: bool) -> Self {
        let access = || Access {
            id: id.clone(),
            client,
            method: head.method.clone(),
            uri: head.uri.clone(),
        };
        let access = access_log.then(access).map(Box::new);
        Self { start: Instant::now(), function: None, status: CLIENT_LEFT, bytes: 0, access }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (grants, latency) =
            (self.function.as_ref().map(|f| &f.program.grants), self.start.elapsed());
        self.function.as_ref().map_or(&*UNROUTED, |f| &f.stats).observe(self.status, latency);
        if let Some(access) = &self.access {
            // Without the query, which may hold a secret.
            tracing::info!(
                target: "dayfly::access",
                route = grants.map_or("", |grants| &grants.route),
                request = access.id.as_str(),
                client = %access.client,
                method = %access.method,
                path = access.uri.path(),
                status = u64::from(self.status),
                bytes = self.bytes,
                ms = latency.as_micros() as f64 / 1e3,
                "access"
            );
        }
    }
}
