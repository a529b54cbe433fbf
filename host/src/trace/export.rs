//! Sends spans to the collector in batches. A request only adds to a queue, and never waits.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use prost::Message;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::otlp::{Export, ResourceSpans, Scope, ScopeSpans, Span};
use super::settings::{Sampler, Settings};
use crate::file::{self, Limit};
use crate::report::cause;
use crate::tls;

/// How long the last spans may keep the host from ending.
const FLUSH: Duration = Duration::from_secs(5);
/// Before each further try.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];

static EXPORTER: OnceLock<Exporter> = OnceLock::new();

struct Exporter {
    settings: Settings,
    sampler: Sampler,
    client: reqwest::Client,
    queue: Mutex<Vec<Span>>,
    has_batch: Notify,
    /// Held while spans are out of the queue and not yet sent.
    sending: tokio::sync::Mutex<()>,
    dropped: AtomicU64,
    is_failing: AtomicBool,
}

/// Call once, inside the runtime.
pub fn start() {
    match Exporter::new() {
        Ok(None) => {}
        Ok(Some(exporter)) => {
            tracing::info!(
                "sending traces to {}",
                exporter.settings.url.origin().ascii_serialization()
            );
            tokio::spawn(EXPORTER.get_or_init(|| exporter).run());
        }
        Err(error) => tracing::warn!("no traces are sent: {error}"),
    }
}

/// Sends what is left.
pub async fn finish() {
    if let Some(exporter) = EXPORTER.get()
        && timeout(FLUSH, exporter.send_all()).await.is_err()
    {
        tracing::warn!("the last spans are lost, as the collector did not take them in time");
    }
}

#[inline]
pub(super) fn sampler() -> Option<&'static Sampler> {
    Some(&EXPORTER.get()?.sampler)
}

pub(super) fn push(span: Span) {
    let Some(exporter) = EXPORTER.get() else { return };
    let mut queue = exporter.queue();
    if queue.len() >= exporter.settings.queue {
        exporter.dropped.fetch_add(1, Relaxed);
        return;
    }
    queue.push(span);
    if queue.len() == exporter.settings.batch {
        exporter.has_batch.notify_one();
    }
}

impl Exporter {
    fn new() -> Result<Option<Self>> {
        let Some(settings) = Settings::read().map_err(anyhow::Error::msg)? else { return Ok(None) };
        let read = |path: &String| {
            let pem = file::read(path.as_ref(), Limit::SECRET);
            let pem = pem.map_err(|error| anyhow!("cannot read {path}: {}", cause(&error)))?;
            anyhow::Ok(reqwest::Certificate::from_pem_bundle(&pem)?)
        };
        let roots = settings.certificate.as_ref().map(read).transpose()?;
        let client = tls::client(|builder| {
            // The headers may hold a key, which must reach no other server.
            let builder =
                builder.timeout(settings.timeout).redirect(reqwest::redirect::Policy::none());
            roots.clone().into_iter().fold(builder, reqwest::ClientBuilder::tls_certs_only)
        })?;
        let (queue, has_batch, sending, dropped, is_failing) = Default::default();
        Ok(Some(Self {
            settings,
            sampler: Sampler::read(),
            client,
            queue,
            has_batch,
            sending,
            dropped,
            is_failing,
        }))
    }

    fn queue(&self) -> MutexGuard<'_, Vec<Span>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn run(&self) {
        let mut reported = tokio::time::Instant::now();
        loop {
            let _ = timeout(self.settings.delay, self.has_batch.notified()).await;
            self.send_all().await;
            if reported.elapsed() > Duration::from_secs(10) && self.dropped.load(Relaxed) > 0 {
                let dropped = self.dropped.swap(0, Relaxed);
                tracing::warn!(
                    "{dropped} spans were dropped; sample fewer, or raise OTEL_BSP_MAX_QUEUE_SIZE"
                );
                reported = tokio::time::Instant::now();
            }
        }
    }

    async fn send_all(&self) {
        let _sending = self.sending.lock().await;
        let mut spans = std::mem::take(&mut *self.queue()).into_iter();
        while spans.len() > 0 {
            let outcome = self.send(spans.by_ref().take(self.settings.batch).collect()).await;
            match (self.is_failing.swap(outcome.is_err(), Relaxed), outcome) {
                (false, Err(why)) => {
                    tracing::warn!("spans are being lost, as the collector fails: {why}")
                }
                (true, Ok(())) => tracing::info!("the collector takes spans again"),
                _ => {}
            }
        }
    }

    async fn send(&self, spans: Vec<Span>) -> Result<(), String> {
        let (Settings { url, headers, compresses, .. }, mut pauses) =
            (&self.settings, PAUSES.iter());
        let body = self.encode(spans).map_err(|error| error.to_string())?;
        loop {
            let request = self.client.post(url.clone()).headers(headers.clone()).body(body.clone());
            let request =
                if *compresses { request.header(CONTENT_ENCODING, "gzip") } else { request };
            let (why, may_pass) =
                match request.header(CONTENT_TYPE, "application/x-protobuf").send().await {
                    Ok(response) if response.status().is_success() => return Ok(()),
                    Ok(response) => (
                        format!("it answered {}", response.status()),
                        matches!(response.status().as_u16(), 429 | 502..=504),
                    ),
                    Err(error) => (tls::explain(&error), !error.is_timeout()),
                };
            sleep(*pauses.next().filter(|_| may_pass).ok_or(why)?).await;
        }
    }

    fn encode(&self, spans: Vec<Span>) -> std::io::Result<Bytes> {
        let scope = Scope { name: "dayfly".into(), version: env!("CARGO_PKG_VERSION").into() };
        let (resource, scope_spans) = (self.settings.resource.clone(), ScopeSpans { scope, spans });
        let plain =
            Export { resource_spans: ResourceSpans { resource, scope_spans } }.encode_to_vec();
        if !self.settings.compresses {
            return Ok(plain.into());
        }
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&plain)?;
        encoder.finish().map(Into::into)
    }
}
