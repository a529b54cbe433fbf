//! What a server says when it is asked for credentials. No error quotes it, as it holds secrets.

use http::StatusCode;
use serde_json::{Map, Value};

use crate::{Fields, OrStatus, Response, Result, url_decode};

/// The body, unless the server has refused.
pub(super) fn accepted(res: Response) -> Result<Vec<u8>> {
    let status = res.status();
    let body = res.into_bytes()?;
    if status.is_success() {
        return Ok(body);
    }
    unusable(&format!("has the status {status}"), &fields(&body).unwrap_or_default())
}

/// Goes by the body, since servers label forms as `text/html` or `text/plain`.
pub(super) fn fields(body: &[u8]) -> Result<Fields> {
    let body = body.trim_ascii();
    if !body.starts_with(b"{") {
        return Ok(url_decode(body));
    }
    let Ok(object) = serde_json::from_slice::<Map<String, Value>>(body) else {
        return unusable("is broken JSON", &Fields::default());
    };
    let as_text = |(name, value)| match value {
        Value::Null => None,
        Value::String(text) => Some((name, text)),
        other => Some((name, other.to_string())),
    };
    Ok(object.into_iter().filter_map(as_text).collect())
}

pub(super) fn unusable<T>(why: &str, fields: &Fields) -> Result<T> {
    // A code such as `timestamp_refused`, by a convention that many servers follow.
    let problem = fields.get("oauth_problem").map(|code| format!(" ({code:.60})"));
    Err(format!("the OAuth server's reply {why}{}", problem.unwrap_or_default()))
        .or_status(StatusCode::BAD_GATEWAY)
}
