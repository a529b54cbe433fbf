//! A guest that passes a request's body on to the descriptor for services, and prints what comes back.

use serde_json::{Value, json};

use super::{Guest, Host, Request};

impl Guest {
    pub fn relay(self) -> Self {
        self.then(
            "(loop $again
               (i32.store (i32.const 32) (global.get $buffer))
               (i32.store (i32.const 36) (i32.const 100000))
               (drop (call $fd_read (i32.const 0) (i32.const 32) (i32.const 1) (i32.const 40)))
               (call $send (i32.const 0x40000000) (global.get $buffer) (i32.load (i32.const 40)))
               (br_if $again (i32.load (i32.const 40))))
             (call $copy (i32.const 0x40000000))",
        )
    }
}

/// A request as the descriptor takes it. A bare path is one of the host's own.
pub fn call(method: &str, target: &str, body: &str) -> String {
    format!(
        "{method} {target} HTTP/1.1\r\nHost: dayfly.internal\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// A pipeline for the database `app`, whose stream stays open. A string stands for a statement.
pub fn pipeline(baton: Option<&str>, requests: Value) -> String {
    let whole = |request: &Value| match request {
        Value::String(sql) => json!({"type": "execute", "stmt": {"sql": sql}}),
        other => other.clone(),
    };
    let requests: Vec<_> = requests.as_array().unwrap().iter().map(whole).collect();
    call(
        "POST",
        "/databases/app/v2/pipeline",
        &json!({"baton": baton, "requests": requests}).to_string(),
    )
}

/// The rows as `1,a;2,b`, or else the error's code.
fn summary(outcome: &Value) -> String {
    let cell = |cell: &Value| match cell.get("value").or(cell.get("base64")) {
        Some(Value::String(text)) => text.clone(),
        other => other.unwrap_or(&Value::Null).to_string(),
    };
    let row = |row: &Value| Vec::from_iter(row.as_array().unwrap().iter().map(cell)).join(",");
    let rows = outcome["response"]["result"]["rows"].as_array().into_iter().flatten().map(row);
    outcome["error"]["code"].as_str().map_or_else(|| Vec::from_iter(rows).join(";"), Into::into)
}

impl Host {
    /// Has one instance make these calls. Gives each response as `200 body`.
    pub fn relay(&self, path: &str, calls: &[String]) -> Vec<String> {
        let reply = self.request("POST", path).body(calls.concat()).send();
        assert_eq!(reply.status, 200);
        let (mut rest, mut responses) = (reply.text(), Vec::new());
        while let Some((head, after)) = rest.split_once("\r\n\r\n") {
            let body;
            (body, rest) =
                after.split_at(head.rsplit("content-length: ").next().unwrap().parse().unwrap());
            responses.push(format!("{} {body}", &head[9..12]));
        }
        responses
    }

    /// The results of a pipeline that the route `/` sends.
    pub fn hrana(&self, requests: Value) -> Vec<Value> {
        let response = self.relay("/", &[pipeline(None, requests)]).remove(0);
        let answer: Value =
            serde_json::from_str(response.strip_prefix("200 ").expect(&response)).unwrap();
        answer["results"].as_array().unwrap().clone()
    }

    /// The `summary` of each statement, in one request.
    pub fn sql(&self, statements: &[&str]) -> Vec<String> {
        self.hrana(json!(statements)).iter().map(summary).collect()
    }

    /// A request that has the guest on `path` run these statements.
    pub fn sql_request(&self, path: &str, statements: &[&str]) -> Request {
        self.request("POST", path).body(pipeline(None, json!(statements)))
    }
}
