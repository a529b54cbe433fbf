//! Headless Chromium, driven over WebDriver.

use serde_json::{Value, json};

use super::outside::Server;
use super::{Request, Site, eventually};

pub struct Browser {
    driver: Server,
    session: String,
    /// For a test that fails.
    last_seen: std::cell::RefCell<String>,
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
        let mut browser = Self { driver, session: String::new(), last_seen: Default::default() };
        let options =
            json!({"args": flags, "prefs": {"download.default_directory": browser.downloads()}});
        let wanted = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}});
        browser.session = format!(
            "/{}",
            browser.call("POST", "", wanted).unwrap()["sessionId"].as_str().unwrap()
        );
        browser
    }

    pub fn open(&self, url: &str) {
        self.call("POST", "/url", json!({"url": url})).unwrap();
    }

    pub fn downloads(&self) -> std::path::PathBuf {
        self.driver.site.path("data")
    }

    /// Runs the body of an async function in the page.
    #[track_caller]
    pub fn run(&self, body: &str) -> Value {
        let script = format!("return (async () => {{ {body} }})()");
        self.call("POST", "/execute/sync", json!({"script": script, "args": []})).unwrap()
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
            *self.last_seen.borrow_mut() =
                shown.unwrap_or_default().as_str().unwrap_or_default().into();
            self.last_seen.borrow().contains(text)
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
        eprintln!("The browser last showed: {:.2000}", self.last_seen.borrow());
        let _ = self.call("DELETE", "", json!({}));
    }
}
