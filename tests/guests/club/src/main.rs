//! Documented routes with every kind of argument, and a few that print, stream and send files.

use dayfly_sdk::multipart::Upload;
use dayfly_sdk::openapi::OpenApi;
use dayfly_sdk::prelude::*;
use dayfly_sdk::sse::{Event, events};
use dayfly_sdk::typed::{Endpoint, Form, MultipartForm, Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize, JsonSchema)]
struct Member {
    #[schemars(length(min = 1, max = 20), example = &"Ada")]
    name: String,
    #[schemars(range(min = 18, max = 120), example = 36)]
    age: u32,
    #[schemars(regex(pattern = "^[a-z]{2}$"), example = &"en")]
    language: Option<String>,
    newsletter: bool,
    #[schemars(length(max = 3), inner(length(min = 2)), extend("examples" = [["chess", "go"]]))]
    hobbies: Vec<String>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
struct Paging {
    page: Option<u32>,
    #[schemars(range(min = 1, max = 50))]
    size: Option<u8>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
struct Search {
    active: Option<bool>,
    year: Vec<i32>,
    #[serde(flatten)]
    paging: Paging,
}

#[derive(Deserialize, JsonSchema)]
struct Album {
    #[schemars(length(max = 10), example = &"Spring")]
    title: String,
    cover: Upload,
    more: Vec<Upload>,
}

fn album(MultipartForm(album): MultipartForm<Album>) -> String {
    let Album { title, cover, more } = album;
    format!("{title}: {} of {} bytes, and {} more", cover.filename, cover.bytes.len(), more.len())
}

fn printing(_: Request) -> &'static str {
    println!("X-Debug: {}\n", 1 + 1);
    print!("unfinished");
    "body"
}

fn ticks(_: Request) -> Response {
    events(|out| {
        out.keep_alive()?;
        out.send(Event::new(" a\r\n\nevent: forged").with_name("tick").with_id("7\nid: 8"))
    })
}

fn main() {
    App::new([
        Endpoint::get("/members").documented(|Query(search): Query<Search>| Json(search)),
        Endpoint::get("/members/<id>").documented(|Path(id): Path<u32>| Json(id)),
        Endpoint::put("/members").documented(|Json(member): Json<Member>| Json(member)),
        Endpoint::post("/members").documented(|Form(member): Form<Member>| Json(member)),
        Endpoint::post("/albums").documented(album),
        get("/print", printing),
        get("/ticks", ticks),
        get("/file", |req| file("a.txt").with_attachment(req.query("as").unwrap_or_default())),
    ])
    .openapi(OpenApi::new("Club", "1").swagger_ui("/docs"))
    .serve();
}
