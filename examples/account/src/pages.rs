//! The HTML. All text from a client goes through `escape_html`.

use dayfly_sdk::multipart::File;
use dayfly_sdk::prelude::*;
use sha2::{Digest, Sha256};

use crate::{DEMO_PASSWORD, User};

const BACK: &str = r#"<nav><a href="./">Back to your account</a></nav>"#;

pub fn login(req: &Request, name: &str, problem: Option<&str>) -> Response {
    let name = escape_html(name);
    let problem = problem.map(alert).unwrap_or_default();
    let body = format!(
        r#"<p>Try <b>guest</b> or <b>admin</b>, with the password <b>{DEMO_PASSWORD}</b>.</p>
{problem}
<form method="post" action="login">
  <label>Name <input name="name" value="{name}" autocomplete="username" required autofocus></label>
  <label>Password
    <input name="password" type="password" autocomplete="current-password" required></label>
  <button id="login">Log in</button>
</form>"#
    );
    page(req, "Log in", &body)
}

pub fn home(req: &Request, user: &User) -> Response {
    let likes = user.likes;
    let body = format!(
        r#"<p>Your session is in a store, so logging out ends it for good.</p>
<form method="post" action="like"><button id="like">Likes: {likes}</button></form>
<form method="post" action="upload" enctype="multipart/form-data">
  <label>A file of up to 1 MiB <input name="file" type="file" required></label>
  <button id="upload">Upload</button>
</form>
<nav>
  <a href="whoami">Who am I?</a>
  <a href="admin">Admin page</a>
  <form method="post" action="logout"><button id="logout">Log out</button></form>
</nav>"#
    );
    page(req, &format!("Hello, {}", user.name), &body)
}

pub fn admin(req: &Request) -> Response {
    page(req, "Admin", &format!("<p>Two guards let you in: a session, and a role.</p>{BACK}"))
}

pub fn receipt(req: &Request, file: &File) -> Response {
    let (name, kind) = (escape_html(file.filename()), escape_html(file.content_type()));
    let size = file.bytes().len();
    let digest: String = Sha256::digest(file.bytes()).iter().map(|b| format!("{b:02x}")).collect();
    let body = format!(
        "<p>The file was measured, and not kept.</p>
<dl>
  <dt>Name</dt><dd>{name}</dd>
  <dt>Type</dt><dd>{kind}</dd>
  <dt>Size</dt><dd>{size} bytes</dd>
  <dt>SHA-256</dt><dd><code>{digest}</code></dd>
</dl>{BACK}"
    );
    page(req, "Received", &body)
}

pub fn error(req: &Request, error: &Error) -> Response {
    let title = error.status().canonical_reason().unwrap_or("Error");
    page(req, title, &(alert(error.message()) + BACK)).with_status(error.status())
}

fn alert(message: &str) -> String {
    format!(r#"<p role="alert">{}</p>"#, escape_html(message))
}

/// `<base>` keeps the links right wherever the module is mounted.
fn page(req: &Request, title: &str, body: &str) -> Response {
    let (base, title) = (escape_html(req.mount_point()), escape_html(title));
    let style = include_str!("style.css");
    html(format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<base href="{base}/">
<title>{title} · Dayfly</title>
<style>{style}</style>
<main>
<h1>{title}</h1>
{body}
</main>
"#
    ))
}
