//! Headless Chromium, driven over WebDriver.

use serde_json::{Value, json};

use super::outside::Server;
use super::{Request, Site, eventually};

pub struct Browser {
    driver: Server,
    session: String,
}

impl Browser {
    pub fn start() -> Self {
        let driver = Server::start(Site::new(), &["chromedriver", "--port=$PORT"], "");
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--window-size=1100,1400",
            // Shows that a page works offline, and keeps the browser off the network.
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium does not start as root with its sandbox on.
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut browser = Self { driver, session: String::new() };
        let wanted =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}}}});
        browser.session = format!(
            "/{}",
            browser.call("POST", "", wanted).unwrap()["sessionId"].as_str().unwrap()
        );
        browser
    }

    pub fn open(&self, url: &str) {
        self.call("POST", "/url", json!({"url": url})).unwrap();
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// Types into a field. For a file field, `text` is the file's path.
    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "value", json!({"text": text}));
    }

    /// Waits until the first element that `selector` finds shows `text`.
    #[track_caller]
    pub fn await_text(&self, selector: &str, text: &str) {
        let script = json!({"script": "return document.querySelector(arguments[0])?.innerText", "args": [selector]});
        eventually(&format!("{selector} to show {text:?}"), || {
            let shown = self.call("POST", "/execute/sync", script.clone());
            shown.is_ok_and(|shown| shown.as_str().is_some_and(|shown| shown.contains(text)))
        });
    }

    /// Tries until the element is there and takes the action.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        let attempt = || {
            let found = self
                .call("POST", "/element", json!({"using": "css selector", "value": selector}))
                .ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.call("POST", &format!("/element/{id}/{action}"), body.clone()).ok()
        };
        eventually(&format!("{selector} to take a {action}"), || attempt().is_some());
    }

    fn call(&self, method: &str, path: &str, body: Value) -> Result<Value, Value> {
        let request =
            Request::new(self.driver.address, method, &format!("/session{}{path}", self.session));
        let reply =
            request.header("Content-Type", "application/json").body(body.to_string()).send();
        let value = serde_json::from_slice::<Value>(&reply.body).unwrap()["value"].take();
        if reply.status == 200 { Ok(value) } else { Err(value) }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.call("DELETE", "", json!({}));
    }
}
