//! Drives a guest on the connection's own task, until its response can begin.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{Method, Response, StatusCode, header};
use tokio::time::Sleep;

use super::cgi::{Head, HeadReader, Malformed};
use super::stream::{Promise, Stream};
use super::{Content, Function, Outcome, crash};
use crate::log::RequestId;
use crate::sandbox::{Failure, Input, Pipe, Program, Transcript};

// Short responses are held until the guest ends, so that a late trap can still become a 500.
const HOLD_BYTES: usize = 64 << 10;
const HOLD_TIME: Duration = Duration::from_millis(100);

/// A guest's run. A failure has been logged, and only its status is left.
pub type Run = Pin<Box<dyn Future<Output = Result<(), StatusCode>> + Send>>;

pub async fn respond(
    function: &Arc<Function>,
    method: &Method,
    id: &RequestId,
    input: Input,
) -> Outcome {
    let (program, transcript) = (&function.program, input.transcript.clone());
    let mut execution = Execution {
        stdout: input.stdout.clone(),
        run: Some(start(function.clone(), id.clone(), input)),
        must_finish: !matches!(*method, Method::GET | Method::HEAD),
        reader: HeadReader::new(program.grants.limits.max_response_headers),
        output: None,
        hold: None,
    };
    let status = match std::future::poll_fn(|cx| execution.poll_output(cx)).await {
        Ok((head, body)) => return Ok(execution.into_response(program, id, method, head, body)),
        Err(Fault::Failed(status)) => status,
        Err(Fault::Malformed(cause)) => {
            report(
                program,
                transcript.as_ref(),
                format_args!("its output is not a CGI response: {cause}"),
            );
            StatusCode::BAD_GATEWAY
        }
    };
    transcript
        .map(|transcript| crash::page(status, &program.grants.route, &transcript))
        .ok_or(status)
}

fn report(program: &Program, transcript: Option<&Transcript>, failure: impl std::fmt::Display) {
    if let Some(transcript) = transcript {
        transcript.story().failure = failure.to_string();
    }
    program.grants.warn(failure);
}

/// The run keeps its id when it moves to a task of its own.
fn start(function: Arc<Function>, id: RequestId, input: Input) -> Run {
    Box::pin(id.scope(async move {
        let (Function { program, stats, .. }, transcript) = (&*function, input.transcript.clone());
        program.run(input).await.map_err(|failure| {
            report(program, transcript.as_ref(), &failure);
            let (counter, status) = match failure {
                Failure::ModuleBusy(_) | Failure::HostBusy | Failure::NoMemory => {
                    (&stats.overload_refusals, StatusCode::SERVICE_UNAVAILABLE)
                }
                Failure::Timeout(_) => (&stats.timeouts, StatusCode::GATEWAY_TIMEOUT),
                Failure::Exit(_) | Failure::Trap(_) => {
                    (&stats.traps, StatusCode::INTERNAL_SERVER_ERROR)
                }
            };
            counter.count();
            status
        })
    }))
}

enum Fault {
    Failed(StatusCode),
    Malformed(Malformed),
}

struct Execution {
    /// Absent once the guest has ended.
    run: Option<Run>,
    stdout: Arc<Pipe>,
    /// Whether the guest goes on when nobody wants its response, so that its writes finish.
    must_finish: bool,
    reader: HeadReader,
    output: Option<(Head, Bytes)>,
    hold: Option<Pin<Box<Sleep>>>,
}

impl Execution {
    fn poll_output(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Head, Bytes), Fault>> {
        if let Some(Poll::Ready(outcome)) = self.run.as_mut().map(|run| run.as_mut().poll(cx)) {
            self.run = None;
            outcome.map_err(Fault::Failed)?;
        }
        // The guest only writes while it is polled here, so the pipe needs no waker.
        let written = self.stdout.take();
        match &mut self.output {
            None => self.output = self.reader.push(written).map_err(Fault::Malformed)?,
            Some((_, body)) if !written.is_empty() => {
                let mut joined = BytesMut::from(std::mem::take(body));
                joined.extend_from_slice(&written);
                *body = joined.freeze();
            }
            Some(_) => {}
        }

        let ended = self.run.is_none();
        let may_release = ended
            || match &self.output {
                Some((_, body)) => body.len() >= HOLD_BYTES || self.poll_hold(cx),
                None => self.stdout.is_closed() && self.poll_hold(cx),
            };
        if !may_release {
            return Poll::Pending;
        }
        Poll::Ready(self.output.take().ok_or_else(|| Fault::Malformed(self.reader.at_end())))
    }

    fn poll_hold(&mut self, cx: &mut Context<'_>) -> bool {
        let hold = self.hold.get_or_insert_with(|| Box::pin(tokio::time::sleep(HOLD_TIME)));
        hold.as_mut().poll(cx).is_ready()
    }

    fn into_response(
        mut self,
        program: &Arc<Program>,
        id: &RequestId,
        method: &Method,
        mut head: Head,
        start: Bytes,
    ) -> Response<Content> {
        let grants = &program.grants;
        if let Some((line, count)) = head.skipped {
            let line = grants.without_secrets(line);
            let line = format!("{line:.80}");
            grants.warn(format_args!(
                "skipped {count} of the lines among its headers; the first is {line:?}"
            ));
        }
        let is_whole = self.run.is_none() || self.stdout.is_closed();
        let (written, mut declared) = (start.len() as u64, head.declared_length);
        let has_no_content = matches!(head.status.as_u16(), 204 | 205 | 304);
        let may_omit_body = has_no_content || method == Method::HEAD && written == 0;
        let is_wrong = |length: &mut u64| written > *length || is_whole && written < *length;
        if let Some(length) = declared.take_if(|length| !may_omit_body && is_wrong(length)) {
            grants.warn(format_args!(
                "its Content-Length of {length} was dropped, as its body has another length"
            ));
        }

        let body = if has_no_content {
            self.must_finish = true;
            Content::Whole(Bytes::new())
        } else if method == Method::HEAD {
            if let Some(length) = if is_whole && written > 0 { Some(written) } else { declared } {
                // Only a full map refuses it, and the length is optional.
                let _ = head.headers.try_insert(header::CONTENT_LENGTH, length.into());
            }
            Content::Whole(Bytes::new())
        } else if let Some(run) = self.run.take_if(|_| !is_whole) {
            // An empty body could not be broken off.
            let promise = declared.filter(|length| *length > 0);
            let promise = promise.map(|length| Promise::new(length, program.clone(), id.clone()));
            let stream = Stream::new(start, run, self.stdout.clone(), self.must_finish, promise);
            Content::Streamed(Box::new(stream))
        } else {
            Content::Whole(start)
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
        response
    }
}

impl Drop for Execution {
    fn drop(&mut self) {
        if let Some(run) = self.run.take().filter(|_| self.must_finish || self.stdout.is_closed()) {
            self.stdout.discard();
            tokio::spawn(run);
        }
    }
}
