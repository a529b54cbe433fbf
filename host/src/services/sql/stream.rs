//! Carries out pipelines, on streams that last no longer than their instance.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::hrana::{Answer, Batch, Outcome, Pipeline, Request, Response, Rows, Steps, Stmt};
use super::{Access, Done, Error, Job, Link, MAX_SQL, Room, Statement};
use crate::services::lock;
use crate::trace::Span;

const MOST_STREAMS: usize = 32;
/// The most text that a stream keeps for `store_sql`, with `PER_TEXT` for each.
const MOST_STORED: usize = 2 * MAX_SQL;
const PER_TEXT: usize = 64;
/// More JSON than this is not read or written on a thread that other requests are waiting for.
const LONG: u64 = 256 << 10;
/// A pipeline gives way to other tasks after this many statements.
const PER_TURN: u32 = 16;

/// Those that one instance has open, by their batons. No other instance can name them.
#[derive(Default)]
pub struct Streams(Mutex<(HashMap<String, Stream>, u64)>);

struct Stream {
    access: Arc<Access>,
    link: Option<Link>,
    /// Why it takes no more statements. They must not run as if their transaction were still open.
    end: Option<Error>,
    is_closed: bool,
    stored: HashMap<i32, Arc<str>>,
    stored_size: usize,
}

/// One pipeline's use of a stream.
struct Turn<'a> {
    stream: Stream,
    room: Room,
    statements: u32,
    warn: &'a (dyn Fn(&str) + Sync),
}

impl Streams {
    /// The error is for a request that breaks the protocol.
    pub async fn pipeline(
        &self,
        access: &Arc<Access>,
        body: &[u8],
        warn: &(dyn Fn(&str) + Sync),
    ) -> Result<Vec<u8>, String> {
        let Pipeline { baton, requests } =
            lengthy(body.len() as u64, || serde_json::from_slice(body)).map_err(|error| {
                format!("the body is not a pipeline of Hrana 2: {:.300}", error.to_string())
            })?;
        let limit = access.database.limits.max_result;
        let mut turn =
            Turn { stream: self.take(access, baton)?, room: Room(limit), statements: 0, warn };
        let mut results = Vec::new();
        for request in requests {
            results.push(match turn.handle(request).await {
                Ok(response) => Outcome::Ok { response },
                Err(error) => Outcome::Error { error },
            });
        }
        let answer = Answer { baton: self.keep(turn.stream), base_url: (), results };
        lengthy(limit - turn.room.0, || serde_json::to_vec(&answer))
            .map_err(|error| error.to_string())
    }

    fn take(&self, access: &Arc<Access>, baton: Option<String>) -> Result<Stream, String> {
        let (open, _) = &mut *lock(&self.0);
        let Some(baton) = baton else {
            if open.len() >= MOST_STREAMS {
                return Err(format!(
                    "an instance may have {MOST_STREAMS} streams open; close some"
                ));
            }
            let (access, stored) = (access.clone(), HashMap::new());
            return Ok(Stream {
                access,
                link: None,
                end: None,
                is_closed: false,
                stored,
                stored_size: 0,
            });
        };
        let stream = open.remove(&baton).filter(|stream| Arc::ptr_eq(&stream.access, access));
        stream.ok_or_else(|| "the baton is unknown or used; a stream ends with its request".into())
    }

    fn keep(&self, stream: Stream) -> Option<String> {
        if stream.is_closed {
            return None;
        }
        let (open, batons) = &mut *lock(&self.0);
        *batons += 1;
        open.insert(batons.to_string(), stream);
        Some(batons.to_string())
    }
}

fn lengthy<T>(bytes: u64, work: impl FnOnce() -> T) -> T {
    if bytes > LONG { tokio::task::block_in_place(work) } else { work() }
}

impl Turn<'_> {
    async fn handle(&mut self, request: Request) -> Result<Response, Error> {
        let stream = &mut self.stream;
        if stream.is_closed {
            return Err(Error::new("STREAM_CLOSED", "the stream is closed"));
        }
        let job = match request {
            Request::Execute { stmt } => {
                return Ok(Response::Execute { result: self.execute(stmt).await? });
            }
            Request::Batch { batch } => {
                return Ok(Response::Batch { result: self.batch(batch).await });
            }
            Request::Sequence { sql, sql_id } => Job::Sequence(stream.text(sql, sql_id)?),
            Request::Describe { sql, sql_id } => Job::Describe(stream.text(sql, sql_id)?),
            Request::StoreSql { sql_id, sql } => {
                return stream.store(sql_id, sql).map(|()| Response::StoreSql);
            }
            Request::CloseSql { sql_id } => {
                stream.stored_size -=
                    stream.stored.remove(&sql_id).map_or(0, |sql| sql.len() + PER_TEXT);
                return Ok(Response::CloseSql);
            }
            Request::Close => {
                (stream.link, stream.is_closed) = (None, true);
                return Ok(Response::Close);
            }
        };
        Ok(match self.perform(job).await? {
            Done::Described(result) => Response::Describe { result },
            _ => Response::Sequence,
        })
    }

    async fn batch(&mut self, batch: Batch) -> Steps {
        let mut steps = Steps::default();
        for step in batch.steps {
            let (result, error) =
                match step.condition.is_none_or(|condition| condition.holds(&steps)) {
                    true => self
                        .execute(step.stmt)
                        .await
                        .map_or_else(|e| (None, Some(e)), |rows| (Some(rows), None)),
                    false => (None, None),
                };
            steps.step_results.push(result);
            steps.step_errors.push(error);
        }
        steps
    }

    async fn execute(&mut self, stmt: Stmt) -> Result<Rows, Error> {
        let statement = Statement {
            sql: self.stream.text(stmt.sql, stmt.sql_id)?,
            args: stmt.args.unwrap_or_default(),
            named: stmt.named_args.into_iter().flatten().map(|arg| (arg.name, arg.value)).collect(),
            want_rows: stmt.want_rows.unwrap_or(true),
        };
        match self.perform(Job::Execute(statement)).await? {
            Done::Rows(rows) => Ok(rows),
            _ => Ok(Rows::default()),
        }
    }

    async fn perform(&mut self, job: Job) -> Result<Done, Error> {
        self.statements += 1;
        if self.statements.is_multiple_of(PER_TURN) {
            tokio::task::yield_now().await;
        }
        let mut span =
            Span::for_call(None).map(|span| self.stream.access.database.describe(span, &job));
        let outcome = self.stream.perform(job, &mut self.room).await;
        outcome.map_err(|mut error| {
            span.iter_mut().for_each(|span| span.fail(&error.code));
            if error.concerns_operator() {
                (self.warn)(&format!(
                    "its database {} failed: {}",
                    self.stream.access.name(),
                    error.message
                ));
            }
            if error.is_unavailable() {
                // The cause may name the host's own files and servers.
                error.message = "the database is unavailable".into();
            }
            // A message may quote all of a statement.
            error.message.truncate(error.message.floor_char_boundary(500));
            error
        })
    }
}

impl Stream {
    async fn perform(&mut self, job: Job, room: &mut Room) -> Result<Done, Error> {
        if let Some(error) = &self.end {
            return Err(error.clone());
        }
        let limit = self.access.database.limits.timeout;
        let run = async {
            let link = match &mut self.link {
                Some(link) => link,
                none => none.insert(self.access.connect().await?),
            };
            match link {
                Link::Sqlite(lease) => lease.run(job, room).await,
                Link::Postgres(lease) => Box::pin(lease.run(job, room)).await,
            }
        };
        let outcome = tokio::time::timeout(limit, run).await;
        let is_lost = match (&outcome, &self.link) {
            (Ok(_), Some(Link::Sqlite(lease))) => lease.is_lost(),
            (Ok(_), Some(Link::Postgres(lease))) => lease.is_lost(),
            _ => true,
        };
        let outcome = outcome.unwrap_or_else(|_| {
            let limit = humantime::format_duration(limit);
            Err(Error::new(
                "TIMEOUT",
                format!("no answer within the database's `timeout` of {limit}"),
            ))
        });
        if is_lost {
            let end = Error::new(
                "STREAM_CLOSED",
                "an earlier error has ended the stream, and any transaction on it",
            );
            (self.link, self.end) = (None, Some(end));
        }
        outcome
    }

    fn text(&self, sql: Option<String>, id: Option<i32>) -> Result<Arc<str>, Error> {
        let problem = match (sql, id) {
            (Some(sql), None) if sql.len() > MAX_SQL => "the SQL is over 1 MiB".into(),
            (Some(sql), None) if sql.contains('\0') => "the SQL holds a NUL".into(),
            (Some(sql), None) => return Ok(sql.into()),
            (None, Some(id)) => match self.stored.get(&id) {
                Some(sql) => return Ok(sql.clone()),
                None => format!("no SQL is stored as {id}"),
            },
            _ => "give either `sql` or `sql_id`".into(),
        };
        Err(Error::new("SQL_INPUT_ERROR", problem))
    }

    fn store(&mut self, id: i32, sql: String) -> Result<(), Error> {
        let (size, sql) = (self.stored_size + sql.len() + PER_TEXT, self.text(Some(sql), None)?);
        if self.stored.contains_key(&id) || size > MOST_STORED {
            return Err(Error::new(
                "SQL_STORE_ERROR",
                format!("{id} is in use, or over 2 MiB of SQL are stored"),
            ));
        }
        self.stored.insert(id, sql);
        self.stored_size = size;
        Ok(())
    }
}
