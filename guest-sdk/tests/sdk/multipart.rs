//! Forms with files.

use dayfly_sdk::multipart::Limits;
use dayfly_sdk::prelude::*;
use proptest::collection::vec;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use proptest::{prop_assert, prop_assert_eq, proptest};

fn request(content_type: &str, body: impl Into<Body>) -> Request {
    Request::new(Method::POST, "/").with_header("Content-Type", content_type).with_body(body)
}

fn raw(body: impl Into<Body>) -> Request {
    request("multipart/form-data; boundary=XY", body)
}

/// Each part is the parameters of its disposition, and its content.
fn form_of(parts: &[(&str, &[u8])]) -> Request {
    let mut body = Vec::new();
    for (parameters, content) in parts {
        let head = format!("--XY\r\nContent-Disposition: form-data; {parameters}\r\n\r\n");
        body.extend([head.as_bytes(), content, b"\r\n"].concat());
    }
    raw([&body[..], b"--XY--\r\n"].concat())
}

#[test]
fn fields_and_files_keep_their_order_and_their_bytes() {
    #[derive(serde::Deserialize)]
    struct Album {
        tag: Vec<String>,
        public: bool,
    }
    let binary = b"\r\n\r\n\0\xFF--XY\r\n--XYZ\r\n--XY--Z\r\n";
    let req = form_of(&[
        ("name=tag", b"\r\nb"),
        (r#"filename="a.png"; name="photo""#, binary),
        ("name=tag", b""),
        (r#"name="photo"; filename="empty""#, b""),
        (r#"name="unused"; filename="""#, b""),
    ]);
    let form = req.multipart().unwrap();
    let album: Album = form.form().unwrap();
    assert_eq!((album.tag, album.public), (vec!["\r\nb".to_owned(), String::new()], false));
    let photos = form.file_list("photo");
    let photos: Vec<_> =
        photos.iter().map(|f| (f.filename(), f.content_type(), f.bytes())).collect();
    assert_eq!(
        photos,
        [("a.png", "image/png", &binary[..]), ("empty", "application/octet-stream", b"")]
    );
    assert!(form.file("unused").is_none());
}

#[test]
fn the_boundary_may_be_quoted_padded_and_among_other_text() {
    let body = "preamble\r\n--a; b \t\r\ncontent-type: text/x-own\r\n\
        CONTENT-DISPOSITION: Form-Data; NAME=f; filename=a.txt\r\n\r\nhi\r\n--a; b-- \r\nepilogue";
    for content_type in [
        r#"multipart/form-data;boundary="a; b""#,
        r#"Multipart/Form-Data ; x="boundary=no"; BOUNDARY="a; b"; charset=utf-8"#,
    ] {
        let req = request(content_type, body);
        let form = req.multipart().unwrap();
        let file = form.file("f").unwrap();
        assert_eq!((file.content_type(), file.bytes()), ("text/x-own", &b"hi"[..]));
    }
}

#[test]
fn a_filename_is_decoded_and_loses_its_folders() {
    for (parameter, filename) in [
        (r#"filename="é; name=x.txt""#, "é; name=x.txt"),
        (r#"filename="%22a%22 100%25%0D%0A""#, r#""a" 100%25"#),
        (r#"filename="\"a\".txt""#, r#""a".txt"#),
        (r#"filename="C:\Users\a.txt""#, "a.txt"),
        (r#"filename="../../a.txt""#, "a.txt"),
        (r#"filename=".%0A.""#, ""),
        (r#"filename="a\""#, ""),
        ("filename=e; filename*=UTF-8''%E2%82%AC", "€"),
    ] {
        let req = form_of(&[(&format!("name=f; {parameter}"), b"x")]);
        assert_eq!(req.multipart().unwrap().file("f").unwrap().filename(), filename);
    }
}

#[test]
fn a_form_may_have_no_parts_and_a_part_no_content() {
    assert!(form_of(&[]).multipart().unwrap().fields().is_empty());
    let req = raw("--XY\r\nContent-Disposition: form-data; name=a\r\n\r\n--XY--");
    assert_eq!(req.multipart().unwrap().fields().get("a"), Some(""));
}

#[test]
fn a_bad_form_is_refused_with_its_cause() {
    for (req, status, cause) in [
        (request("application/json", "{}"), 415, "multipart/form-data"),
        (request("multipart/form-data", ""), 400, "needs a boundary"),
        (raw("--other--"), 400, "not in the body"),
        (raw("--XY\r\nContent-Disposition: form-data; name=a\r\n\r\ncut"), 400, "closing"),
        (raw("--XY\r\nContent-Disposition: inline; name=a\r\n\r\n\r\n--XY--"), 400, "form-data"),
        (form_of(&[("filename=a", b"")]), 400, "no name"),
        (form_of(&[(&"a".repeat(9000), b"")]), 400, "8 KiB"),
        (form_of(&[("name=bio", b"\xFF")]), 400, "`bio` is not UTF-8"),
    ] {
        let error = req.multipart().unwrap_err();
        assert_eq!(error.status(), status, "{error}");
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn each_limit_admits_its_value_and_no_more() {
    let req = form_of(&[("name=t", b"123"), ("name=f; filename=a", b"12345")]);
    let length = req.body().len() as u64;
    let exact =
        Limits::new().with_body_bytes(length).with_parts(2).with_text_bytes(3).with_file_bytes(5);
    assert_eq!(req.multipart_within(exact).unwrap().files().len(), 1);
    for (limits, message) in [
        (
            exact.with_body_bytes(length - 1),
            &*format!("The form has more than {} bytes", length - 1),
        ),
        (exact.with_parts(0), "The form has more than 0 parts"),
        (exact.with_text_bytes(2), "The field `t` has more than 2 bytes"),
        (exact.with_file_bytes(4), "The file in `f` has more than 4 bytes"),
    ] {
        let error = req.multipart_within(limits).unwrap_err();
        assert_eq!((error.status().as_u16(), error.message()), (413, message));
    }
}

#[test]
fn a_body_announced_as_too_long_is_not_read() {
    let req = raw(Body::from_fn(|_| panic!("read"))).with_header("Content-Length", "16777217");
    assert_eq!(req.multipart().unwrap_err().status(), 413);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(7578),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_files_arrive_exactly(
        contents in vec(proptest::string::bytes_regex(r"(\r\n|\r|-|--X|--XYZ|(?s-u:.)){0,12}").unwrap(), 0..4),
    ) {
        let parts: Vec<_> = contents.iter().map(|bytes| ("name=f; filename=a", &bytes[..])).collect();
        let req = form_of(&parts);
        let form = req.multipart().unwrap();
        prop_assert_eq!(form.files().iter().map(|file| file.bytes()).collect::<Vec<_>>(), contents);
    }

    #[test]
    fn any_body_is_a_form_with_plain_filenames_or_a_400(
        parameters in r#"(name=a;|filename=|filename\*=utf-8''|"|\\|/|\.|;|=|é|%0A|%2F| ){0,10}"#,
        rest in r"(\r\n|\r\n\r\n|\r\n--XY|--|\n| |a:b){0,6}(\r\n\r\nx\r\n--XY--)?",
    ) {
        let req = raw(format!("--XY\r\nContent-Disposition: form-data;{parameters}{rest}"));
        match req.multipart() {
            Ok(form) => for file in form.files() {
                prop_assert!(!file.filename().contains(['/', '\\', '\n']) && file.filename() != "..");
            },
            Err(error) => prop_assert_eq!(error.status(), 400),
        }
    }
}
