//! The Swagger UI page, and the two files that it loads.

use super::{OpenApi, mount_point};
use crate::{Body, Pattern, Request, Response, Route, escape_html, get, html, scope};

const SCRIPT: &str = include_str!(concat!(env!("OUT_DIR"), "/swagger-ui-bundle.js"));
const STYLE: &str = include_str!(concat!(env!("OUT_DIR"), "/swagger-ui.css"));

// The release is in each path, so a browser can keep the files for good.
const SCRIPT_PATH: &str = concat!("/", env!("SWAGGER_UI_RELEASE"), ".js");
const STYLE_PATH: &str = concat!("/", env!("SWAGGER_UI_RELEASE"), ".css");

impl OpenApi {
    /// Also serves Swagger UI at this path. Needs the Cargo feature `swagger-ui`.
    ///
    /// The page loads nothing from other servers. Its files add 1.7 MB to the module.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// # use dayfly_sdk::openapi::OpenApi;
    /// let app = App::new([]).openapi(OpenApi::new("Notes", "1.0").swagger_ui("/docs"));
    ///
    /// assert_eq!(app.handle(Request::new(Method::GET, "/docs")).status(), 200);
    /// ```
    pub fn swagger_ui(mut self, path: &'static str) -> Self {
        self.page = Some((path, routes));
        self
    }
}

fn routes(path: &'static str, api: &OpenApi) -> Route {
    let (title, document) = (api.title.clone(), api.path);
    scope(
        Pattern::literal(path),
        [
            get(Pattern::literal("/"), move |req| page(&req, &title, path, document)),
            get(Pattern::literal(SCRIPT_PATH), |_| asset("text/javascript; charset=utf-8", SCRIPT)),
            get(Pattern::literal(STYLE_PATH), |_| asset("text/css; charset=utf-8", STYLE)),
        ],
    )
}

fn asset(content_type: &'static str, content: &'static str) -> Response {
    crate::reply::typed(content_type, Body::from(content))
        .with_header("Cache-Control", "max-age=31536000, immutable")
}

fn page(req: &Request, title: &str, path: &str, document: &str) -> Response {
    let link = |path: &str| {
        let url = format!("{}/{}", mount_point(req), path.trim_matches('/'));
        escape_html(url.trim_end_matches('/'))
    };
    let (title, folder, document) = (escape_html(title), link(path), link(document));
    html(format!(
        r##"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="{folder}{STYLE_PATH}">
<body style="margin: 0">
<div id="api" data-url="{document}"></div>
<script src="{folder}{SCRIPT_PATH}"></script>
<script>
const domNode = document.getElementById("api");
SwaggerUIBundle({{ domNode, url: domNode.dataset.url, deepLinking: true, validatorUrl: null }});
</script>
</html>
"##
    ))
}
