//! Hrana 2 over HTTP, to the host's own origin.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use super::{Failure, Fault, Job, Rows, Value};
use crate::client::host::post;

/// A connection that the host keeps for us: its URL and its baton.
#[derive(Debug, Default)]
pub(super) struct Stream(Option<(String, String)>);

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some((url, baton)) = &self.0 {
            let _ = send(url, Some(baton), &[Request::Close]);
        }
    }
}

#[derive(Serialize)]
struct Pipeline<'a> {
    baton: Option<&'a str>,
    requests: &'a [Request<'a>],
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Request<'a> {
    Execute { stmt: Statement<'a> },
    Sequence { sql: &'a str },
    Close,
}

#[derive(Serialize)]
struct Statement<'a> {
    sql: &'a str,
    args: Vec<Written>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Written {
    Null,
    Integer { value: String },
    Float { value: f64 },
    Text { value: String },
    Blob { base64: String },
}

#[derive(Deserialize)]
struct Answer {
    baton: Option<String>,
    results: Vec<Outcome>,
}

#[derive(Deserialize)]
struct Outcome {
    response: Option<Response>,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Response {
    result: Option<Table>,
}

#[derive(Deserialize)]
struct Table {
    cols: Vec<Column>,
    rows: Vec<Vec<Written>>,
    affected_row_count: u64,
}

#[derive(Deserialize)]
struct Column {
    name: String,
}

#[derive(Deserialize)]
struct Refusal {
    code: String,
    message: String,
}

pub(super) fn run(name: &str, stream: Option<&mut Stream>, job: Job<'_>) -> Result<Rows, Failure> {
    let url = ["http://dayfly.internal/databases/", &crate::percent_encode(name), "/v2/pipeline"]
        .concat();
    let request = match job {
        Job::Statement(sql, values) => Request::Execute {
            stmt: Statement { sql, args: values.into_iter().map(write).collect() },
        },
        Job::Script(sql) => Request::Sequence { sql },
    };
    let results = match stream {
        None => send(&url, None, &[request, Request::Close])?.results,
        // The baton stays if the call fails, so that no later statement runs outside the transaction.
        Some(Stream(open)) => {
            let answer = send(&url, open.as_ref().map(|(_, baton)| &**baton), &[request])?;
            *open = Some((url, answer.baton.ok_or_else(malformed)?));
            answer.results
        }
    };
    let Outcome { response, error } = results.into_iter().next().ok_or_else(malformed)?;
    if let Some(Refusal { code, message }) = error {
        let fault = match &*code {
            "SQLITE_CONSTRAINT" => Fault::Constraint,
            "SQLITE_BUSY" => Fault::Busy,
            "UNAVAILABLE" | "TIMEOUT" | "STREAM_CLOSED" => Fault::Unavailable,
            _ => Fault::Statement,
        };
        return Err(Failure(fault, message));
    }
    let Some(table) = response.and_then(|response| response.result) else {
        return Ok(Rows::default());
    };
    let rows = table.rows.into_iter().map(|row| row.into_iter().map(read).collect());
    Ok(Rows {
        columns: table.cols.into_iter().map(|column| column.name).collect(),
        rows: rows.collect::<Option<_>>().ok_or_else(malformed)?,
        changed: table.affected_row_count,
    })
}

fn send(url: &str, baton: Option<&str>, requests: &[Request<'_>]) -> Result<Answer, Failure> {
    let body = serde_json::to_vec(&Pipeline { baton, requests }).map_err(|_| malformed())?;
    let (status, body) = post(url, &body).ok_or_else(malformed)?;
    let fault = match status {
        200 => return serde_json::from_slice(&body).map_err(|_| malformed()),
        403 => Fault::NotGranted,
        _ => Fault::Statement,
    };
    Err(Failure(fault, String::from_utf8_lossy(&body).into()))
}

fn malformed() -> Failure {
    Failure(
        Fault::Unavailable,
        "the host gave no answer from a database; its log may say why".into(),
    )
}

fn write(value: Value) -> Written {
    match value {
        Value::Null => Written::Null,
        Value::Integer(number) => {
            Written::Integer { value: itoa::Buffer::new().format(number).into() }
        }
        Value::Float(value) if value.is_finite() => Written::Float { value },
        Value::Float(f64::INFINITY) => Written::Text { value: "Infinity".into() },
        Value::Float(f64::NEG_INFINITY) => Written::Text { value: "-Infinity".into() },
        Value::Float(_) => Written::Text { value: "NaN".into() },
        Value::Text(value) => Written::Text { value },
        Value::Blob(bytes) => Written::Blob { base64: BASE64_STANDARD.encode(bytes) },
    }
}

fn read(written: Written) -> Option<Value> {
    Some(match written {
        Written::Null => Value::Null,
        Written::Integer { value } => Value::Integer(value.parse().ok()?),
        Written::Float { value } => Value::Float(value),
        Written::Text { value } => Value::Text(value),
        Written::Blob { base64 } => Value::Blob(BASE64_STANDARD.decode(base64).ok()?),
    })
}
