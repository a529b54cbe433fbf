//! Files as the fields of a struct.

use dayfly_sdk::multipart::{Limits, Upload};
use dayfly_sdk::prelude::*;
use dayfly_sdk::typed::{Endpoint, MultipartForm, context};

use crate::summary;

#[derive(serde::Deserialize)]
struct Album {
    cover: Upload,
    back: Option<Upload>,
    photos: Vec<Upload>,
    note: Option<String>,
}

fn send(parts: &[(&str, &str)]) -> String {
    let route = Endpoint::post("/").to(|MultipartForm(album): MultipartForm<Album>| {
        let Upload { filename, content_type, bytes, .. } = album.cover;
        format!(
            "{filename} {content_type} {bytes:?} {} {} {:?}",
            album.back.is_some(),
            album.photos.len(),
            album.note
        )
    });
    let part = |(names, content): &(&str, &str)| {
        format!("--X\r\nContent-Disposition: form-data; {names}\r\n\r\n{content}\r\n")
    };
    let req = Request::new(Method::POST, "/")
        .with_header("Content-Type", "multipart/form-data; boundary=X");
    let app = App::new([route]).with(context(Limits::new().with_file_bytes(3)));
    summary(app.handle(req.with_body(parts.iter().map(part).collect::<String>() + "--X--")))
}

#[test]
fn one_optional_and_several_files_are_read_or_refused_by_name() {
    let (cover, photo) = (("name=cover; filename=a.png", "\0a"), ("name=photos; filename=b", ""));
    assert_eq!(
        send(&[cover, ("name=back; filename=\"\"", "")]),
        "200 a.png image/png [0, 97] false 0 None"
    );
    assert_eq!(
        send(&[photo, cover, ("name=back; filename=c", ""), photo, ("name=note; filename=d", "d")]),
        "200 a.png image/png [0, 97] true 2 None"
    );
    assert_eq!(send(&[photo]), "422 The field `cover` is missing");
    assert_eq!(send(&[("name=cover", "a")]), "422 The field `cover` is invalid: it is not a file");
    assert_eq!(send(&[(cover.0, "four")]), "413 The file in `cover` has more than 3 bytes");
}
