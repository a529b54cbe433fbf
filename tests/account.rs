//! The account example, through the host.

use crate::support::{
    Browser, Host, Reply, Upstream, assert_mentions, in_parallel, noise, respond, sha256,
};

fn log_in(host: &Host, form: &str) -> Reply {
    let request = host.request("POST", "/account/login");
    request.header("Content-Type", "application/x-www-form-urlencoded").body(form).send()
}

fn session(host: &Host, name: &str) -> String {
    let reply = log_in(host, &format!("name={name}&password=mayfly"));
    assert_eq!((reply.status, reply.header("location")), (303, Some("/account/")));
    let (cookie, attributes) = reply.header("set-cookie").unwrap().split_once("; ").unwrap();
    assert_eq!(attributes, "HttpOnly; SameSite=Lax; Path=/account; Max-Age=2592000");
    cookie.to_owned()
}

fn visit(host: &Host, path: &str, cookie: &str) -> Reply {
    host.request("GET", path).header("Cookie", cookie).send()
}

#[test]
fn a_session_outlives_the_host_but_not_a_logout() {
    let mut host = Host::demo();
    let cookie = session(&host, "guest");
    host.restart();
    let reply = visit(&host, "/account/whoami", &cookie);
    assert_eq!((reply.text(), reply.header("cache-control")), ("guest\n", Some("no-store")));
    host.request("POST", "/account/logout").header("Cookie", &cookie).send();
    assert_eq!(visit(&host, "/account/whoami", &cookie).status, 303);
}

#[test]
fn without_a_genuine_session_every_page_leads_to_the_login() {
    let host = Host::demo();
    let cookie = session(&host, "admin");
    for cookie in ["other=1", "session=admin", &cookie[..cookie.len() - 4]] {
        for path in ["/account", "/account/whoami", "/account/admin", "/account/admin/x"] {
            let reply = visit(&host, path, cookie);
            assert_eq!((reply.status, reply.header("location")), (303, Some("/account/login")));
        }
    }
    assert_eq!(host.request("POST", "/account/upload").body("").send().status, 303);
}

#[test]
fn only_an_admin_sees_the_admin_page() {
    let host = Host::demo();
    assert_eq!(visit(&host, "/account/admin", &session(&host, "guest")).status, 403);
    assert_eq!(visit(&host, "/account/admin", &session(&host, "admin")).status, 200);
}

#[test]
fn a_failed_login_starts_no_session_and_shows_the_name_as_text() {
    let host = Host::demo();
    for form in ["name=admin&password=wrong", "name=other&password=mayfly"] {
        let reply = log_in(&host, form);
        assert_eq!((reply.status, reply.header("set-cookie")), (403, None));
    }
    assert_mentions(
        log_in(&host, "name=%22%3E%3Cb%3E&password=x").text(),
        &["&quot;&gt;&lt;b&gt;"],
    );
}

#[test]
fn logging_out_removes_the_cookie_from_its_path() {
    let reply = Host::demo().request("POST", "/account/logout").body("").send();
    assert_mentions(
        reply.header("set-cookie").unwrap(),
        &["session=;", "Path=/account; Max-Age=0"],
    );
}

#[test]
fn each_request_is_logged_with_its_status_and_time_but_not_its_query() {
    let host = Host::demo();
    host.get("/account/whoami?token=hidden");
    let line = host.await_log("GET /account/whoami 303 ");
    let time = line.split_once(" 303 ").unwrap().1.split_once(" ms").unwrap().0;
    assert!(time.parse::<f64>().is_ok() && !line.contains("hidden"), "{line}");
}

#[test]
#[ignore = "needs Chromium; run `cargo xtask interop`"]
fn a_browser_logs_in_uploads_a_file_and_logs_out() {
    let (host, browser) = (Host::demo(), Browser::start());
    let (name, content) = ("résumé <b>; 1.bin", noise(200_000));
    host.site.write(name, &content);
    let home = format!("http://{}/account", host.address);

    browser.open(&home);
    browser.fill("[name=name]", "admin");
    browser.fill("[name=password]", "mayfly");
    browser.click("#login");
    browser.await_text("h1", "Hello, admin");

    browser.fill("[name=file]", host.site.path(name).to_str().unwrap());
    browser.click("#upload");
    for fact in [name, "200000 bytes", &sha256(&content)] {
        browser.await_text("dl", fact);
    }

    browser.click("nav a");
    browser.click("[href=admin]");
    browser.await_text("h1", "Admin");
    browser.click("nav a");
    browser.click("#logout");
    browser.await_text("h1", "Log in");
    browser.open(&format!("{home}/admin"));
    browser.await_text("h1", "Log in");
}

#[test]
fn parallel_updates_of_a_session_all_count_and_none_undoes_a_logout() {
    let host = Host::demo();
    let cookie = session(&host, "guest");
    let post = |path| host.request("POST", path).header("Cookie", &cookie).send();
    let replies = in_parallel(20, |_| post("/account/like"));
    assert!(replies.iter().all(|reply| reply.header("set-cookie").unwrap().starts_with(&cookie)));
    assert_mentions(visit(&host, "/account/", &cookie).text(), &["Likes: 20<"]);
    in_parallel(20, |n| post(if n == 10 { "/account/logout" } else { "/account/like" }));
    assert_eq!(visit(&host, "/account/whoami", &cookie).status, 303);
}

fn logged_in(host: &Host) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("http://{}/account", host.address));
    browser.fill("[name=name]", "guest");
    browser.fill("[name=password]", "mayfly");
    browser.click("#login");
    browser.await_text("h1", "Hello, guest");
    browser
}

#[test]
#[ignore = "needs Chromium; run `cargo xtask interop`"]
fn a_browser_stays_logged_in_over_parallel_and_aborted_updates() {
    let host = Host::demo();
    let browser = logged_in(&host);
    browser.run(
        "await Promise.all(Array.from({ length: 20 }, () => fetch('like', { method: 'POST' })))",
    );
    browser.click("#like");
    browser.await_text("#like", "Likes: 21");
    let name = browser.run(
        "for (let n = 0; n < 20; n++) {
           await fetch('like', { method: 'POST', signal: AbortSignal.timeout(n) }).catch(() => {});
         }
         return (await fetch('whoami')).text();",
    );
    assert_eq!(name, "guest\n");
}

#[test]
#[ignore = "needs Chromium; run `cargo xtask interop`"]
fn a_form_on_another_origin_cannot_act_for_the_user() {
    let host = Host::demo();
    let browser = logged_in(&host);
    // Another port is the same site, so the browser sends the cookie.
    let form = format!("<form method=post action=http://{}/account/like><button>Win", host.address);
    browser.open(&Upstream::start(move |_| respond(200, "content-type: text/html\r\n", &form)).url);
    browser.click("button");
    browser.await_text("[role=alert]", "other sites");
    browser.click("nav a");
    browser.await_text("#like", "Likes: 0");
}
