//! Static sites. Section numbers are those of RFC 9110.

use std::fs;
use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use dayfly_sdk::prelude::*;
use dayfly_sdk::site::{Site, embed};
use proptest::collection::vec;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use proptest::{prop_assert, prop_assert_eq, proptest};
use tempfile::TempDir;

use crate::{answer, ask, summary};

/// The date in the examples of section 13.1, and the files' own.
const DATE: &str = "Sat, 29 Oct 1994 19:43:31 GMT";
const EARLIER: &str = "Sat, 29 Oct 1994 19:43:30 GMT";
const MISSING: &str = "404 File Not Found";

struct Folder(TempDir);

impl Folder {
    fn of(files: &[(&str, &str)]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        for (path, content) in files {
            folder.write(path, content.as_bytes(), Duration::from_millis(783_459_811_500));
        }
        folder
    }

    /// With a file `a.pdf` whose byte at `n` is `n % 251`.
    fn sized(length: u64) -> Self {
        let folder = Self::of(&[]);
        let bytes: Vec<_> = (0..length).map(|n| (n % 251) as u8).collect();
        folder.write("a.pdf", &bytes, Duration::from_millis(783_459_811_500));
        folder
    }

    fn write(&self, path: &str, content: &[u8], modified: Duration) {
        let path = self.0.path().join("public").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        let file = fs::File::options().write(true).open(path).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + modified).unwrap();
    }

    fn site(&self) -> Site {
        Site::folder(self.0.path().join("public"))
    }

    fn get(&self, headers: &[(&str, &str)]) -> Response {
        let req = Request::new(Method::GET, "/a.pdf");
        let req = headers.iter().fold(req, |req, (name, value)| req.with_header(name, value));
        app(self.site()).handle(req)
    }

    fn tag(&self) -> String {
        self.get(&[]).header("etag").unwrap().to_owned()
    }
}

fn app(site: Site) -> App {
    App::new([site.route()])
}

/// The body of a 206 for these spans of [`Folder::sized`], laid out as in section 14.6.
fn assert_parts(res: Response, spans: &[RangeInclusive<u64>], length: u64) {
    let bytes = |span: &RangeInclusive<u64>| span.clone().map(|n| (n % 251) as u8);
    let range =
        |span: &RangeInclusive<u64>| format!("bytes {}-{}/{length}", span.start(), span.end());
    assert_eq!(res.status(), 206);
    let mut expected = Vec::new();
    if let [span] = spans {
        assert_eq!(res.header("content-range"), Some(&*range(span)));
        expected.extend(bytes(span));
    } else {
        assert_eq!(res.header("content-range"), None);
        let media_type = res.header("content-type").unwrap();
        let boundary = media_type.strip_prefix("multipart/byteranges; boundary=").unwrap();
        for span in spans {
            let head = format!("Content-Type: application/pdf\r\nContent-Range: {}", range(span));
            expected.extend(format!("--{boundary}\r\n{head}\r\n\r\n").bytes());
            expected.extend(bytes(span).chain(*b"\r\n"));
        }
        expected.extend(format!("--{boundary}--\r\n").bytes());
    }
    assert_eq!(res.body().length(), Some(expected.len() as u64));
    assert_eq!(res.into_bytes().unwrap(), expected);
}

#[test]
fn ranges_are_those_of_the_examples_in_14_1_2() {
    let folder = Folder::sized(10000);
    for (header, spans) in [
        ("bytes=0-499", &[0..=499][..]),
        ("bytes=500-999", &[500..=999]),
        ("bytes=-500", &[9500..=9999]),
        ("bytes=9500-", &[9500..=9999]),
        ("bytes=0-0,-1", &[0..=0, 9999..=9999]),
        ("bytes= 0-999, 4500-5499, -1000", &[0..=999, 4500..=5499, 9000..=9999]),
        ("bytes=500-600,601-999", &[500..=999]),
        ("bytes=500-700,601-999", &[500..=999]),
    ] {
        assert_parts(folder.get(&[("Range", header)]), spans, 10000);
    }
}

#[test]
fn responses_are_those_of_15_3_7_and_15_5_17() {
    let folder = Folder::sized(47022);
    let res = folder.get(&[("Range", "bytes=21010-")]);
    assert_eq!(res.header("content-range"), Some("bytes 21010-47021/47022"));
    assert_eq!((res.body().length(), res.header("last-modified")), (Some(26012), Some(DATE)));
    for header in ["bytes=47022-", "bytes=-0", "bytes=99999999999999999999-"] {
        let res = folder.get(&[("Range", header)]);
        assert_eq!(
            (res.status().as_u16(), res.header("content-range")),
            (416, Some("bytes */47022"))
        );
    }
}

#[test]
fn ranges_are_cut_to_the_file_and_keep_their_order() {
    let folder = Folder::sized(100);
    for (header, spans) in [
        ("BYTES=90-99999999999999999999", &[90..=99][..]),
        ("bytes=-101", &[0..=99]),
        ("bytes=200-,,3-4", &[3..=4]),
        ("bytes=50-59,0-1,70-79,55-75", &[50..=79, 0..=1]),
    ] {
        assert_parts(folder.get(&[("Range", header)]), spans, 100);
    }
}

#[test]
fn a_range_that_cannot_be_used_is_ignored() {
    let folder = Folder::sized(100);
    let many = format!("bytes={}", "0-0,".repeat(65));
    for header in
        ["lines=0-1", "bytes=", "bytes=-", "bytes=5-4", "bytes=+1-2", "bytes=0-1,x", &many]
    {
        let res = folder.get(&[("Range", header)]);
        assert_eq!((res.status().as_u16(), res.body().length()), (200, Some(100)), "{header}");
    }
    assert_eq!(Folder::sized(0).get(&[("Range", "bytes=-1")]).status(), 200);
    let head = Request::new(Method::HEAD, "/a.pdf").with_header("Range", "bytes=0-1");
    assert_eq!(app(folder.site()).handle(head).header("content-length"), Some("100"));
}

#[test]
fn conditions_are_judged_as_in_13_1_and_in_the_order_of_13_2_2() {
    let folder = Folder::sized(10);
    let tag = folder.tag();
    // `OURS` stands for the file's tag.
    for (headers, status) in [
        (&[("If-Match", r#""xyzzy", OURS, "c3piozzzz""#)][..], 200),
        (&[("If-Match", "*")], 200),
        (&[("If-Match", r#""xyzzy""#)], 412),
        (&[("If-Match", "W/OURS")], 412),
        (&[("If-None-Match", "OURS")], 304),
        (&[("If-None-Match", r#"W/"xyzzy", W/"r2d2xxxx", W/OURS"#)], 304),
        (&[("If-None-Match", r#""xyzzy", "r2d2xxxx", "c3piozzzz""#)], 200),
        (&[("If-None-Match", "*")], 304),
        (&[("If-Modified-Since", DATE)], 304),
        (&[("If-Modified-Since", EARLIER)], 200),
        (&[("If-Modified-Since", "yesterday")], 200),
        // The three formats of section 5.6.7.
        (&[("If-Modified-Since", "Sun, 06 Nov 1994 08:49:37 GMT")], 304),
        (&[("If-Modified-Since", "Sunday, 06-Nov-94 08:49:37 GMT")], 304),
        (&[("If-Modified-Since", "Sun Nov  6 08:49:37 1994")], 304),
        (&[("If-Unmodified-Since", DATE)], 200),
        (&[("If-Unmodified-Since", EARLIER)], 412),
        (&[("If-Match", "OURS"), ("If-Unmodified-Since", EARLIER)], 200),
        (&[("If-None-Match", r#""xyzzy""#), ("If-Modified-Since", DATE)], 200),
        (&[("If-Match", r#""xyzzy""#), ("If-None-Match", "OURS")], 412),
        (&[("If-None-Match", "OURS"), ("Range", "bytes=99-")], 304),
        (&[("If-Range", "OURS"), ("Range", "bytes=1-")], 206),
        (&[("If-Range", DATE), ("Range", "bytes=1-")], 206),
        (&[("If-Range", "W/OURS"), ("Range", "bytes=1-")], 200),
        (&[("If-Range", "Sun, 06 Nov 1994 08:49:37 GMT"), ("Range", "bytes=1-")], 200),
        (&[("If-Range", EARLIER), ("Range", "bytes=99-")], 200),
    ] {
        let values: Vec<_> = headers.iter().map(|(_, value)| value.replace("OURS", &tag)).collect();
        let sent: Vec<_> =
            headers.iter().zip(&values).map(|(it, value)| (it.0, &**value)).collect();
        assert_eq!(folder.get(&sent).status(), status, "{headers:?}");
    }
}

#[test]
fn a_304_repeats_the_headers_that_caches_update() {
    let folder = Folder::sized(10);
    let req = Request::new(Method::GET, "/a.pdf").with_header("If-None-Match", "*");
    let res = app(folder.site().with_cache_control("max-age=60")).handle(req);
    assert_eq!(res.header("etag"), Some(&*folder.tag()));
    assert_eq!(res.header("cache-control"), Some("max-age=60"));
    assert_eq!(summary(res), "304 ");
}

#[test]
fn an_edit_within_the_second_changes_the_tag() {
    let folder = Folder::sized(3);
    let before = folder.tag();
    folder.write("a.pdf", b"new", Duration::from_millis(783_459_811_501));
    assert_ne!(folder.tag(), before);
}

#[test]
fn a_file_from_the_future_is_not_dated_so() {
    let folder = Folder::of(&[]);
    folder.write("a.pdf", b"x", Duration::from_secs(7_258_118_400));
    assert!(!folder.get(&[]).header("last-modified").unwrap().contains("2200"));
}

#[test]
fn a_folder_is_its_index_behind_a_slash_and_is_never_listed() {
    let folder = Folder::of(&[("home.txt", "top"), ("é b/home.txt", "below"), ("bare/a", "")]);
    let app = App::new([scope("/docs", [folder.site().with_index("home.txt").route()])]);
    assert_eq!(answer(&app, "/docs/"), "200 top");
    assert_eq!(answer(&app, "/docs/%C3%A9%20b/"), "200 below");
    assert_eq!(answer(&app, "/docs/bare/"), MISSING);
    let res = app.handle(Request::new(Method::GET, "/docs/%C3%A9%20b?x=1").with_mount_point("/m"));
    assert_eq!(
        (res.status().as_u16(), res.header("location")),
        (301, Some("/m/docs/%C3%A9%20b/?x=1"))
    );
    assert_eq!(ask(&app, Method::POST, "/docs/").status(), 405);
}

#[test]
fn the_404_page_ignores_conditions_and_ranges() {
    let folder = Folder::of(&[("404.html", "Lost")]);
    let req = Request::new(Method::GET, "/x").with_header("If-None-Match", "*");
    let res =
        app(folder.site().with_not_found("404.html")).handle(req.with_header("Range", "bytes=1-"));
    assert_eq!(res.header("content-type"), Some("text/html; charset=utf-8"));
    assert_eq!(summary(res), "404 Lost");
}

#[test]
fn a_missing_folder_or_404_page_is_the_servers_fault() {
    let req = Request::new(Method::GET, "/x");
    let failure = |site: Site| format!("{:?}", site.respond(&req, "x").unwrap_err());
    assert!(failure(Folder::of(&[]).site()).starts_with("500 error: the site's folder"));
    assert!(failure(Folder::sized(1).site().with_not_found("gone.html")).contains("gone.html"));
}

#[test]
fn no_other_spelling_of_a_path_gets_around_its_guard() {
    let folder = Folder::of(&[("staff/pay.txt", "secret"), ("open/a.txt", "a")]);
    let refuse = |_: Request, _: Next| text("No").with_status(StatusCode::FORBIDDEN);
    let staff = Site::folder(folder.0.path().join("public/staff"));
    let app = App::new([scope("/staff", [staff.route()]).with(refuse), folder.site().route()]);
    for path in ["/staff/pay.txt", "/%73taff/pay.txt", "/staff//pay.txt"] {
        assert_eq!(answer(&app, path), "403 No", "{path}");
    }
    for path in ["/staff%2Fpay.txt", "/%2fstaff/pay.txt", "//staff/pay.txt", "/open//a.txt"] {
        assert_eq!(answer(&app, path), MISSING, "{path}");
    }
    assert_eq!(answer(&app, "/open/a.txt"), "200 a");

    // What a scope has taken is no part of the file's path.
    let app = App::new([scope("/<version>", [folder.site().route()])]);
    assert_eq!(answer(&app, "/a%2Fb/open/a.txt"), "200 a");
}

#[test]
fn dotfiles_are_hidden_until_asked_for() {
    let folder = Folder::of(&[(".env", "a"), ("sub/.git/config", "a")]);
    for path in ["/.env", "/%2eenv", "/sub/.git/config", "/sub/%2Egit/config"] {
        assert_eq!(answer(&app(folder.site()), path), MISSING);
        assert_eq!(answer(&app(folder.site().with_dotfiles()), path), "200 a");
    }
}

#[test]
#[cfg(unix)]
fn no_path_or_link_leaves_the_folder() {
    let folder = Folder::of(&[("sub/a", ""), ("../secret", "private")]);
    let outside = folder.0.path();
    std::os::unix::fs::symlink("../secret", outside.join("public/link")).unwrap();
    std::os::unix::fs::symlink(outside, outside.join("public/up")).unwrap();
    let app = app(folder.site().with_dotfiles());
    let absolute = format!("/{}/secret", outside.display());
    for path in [
        "/../secret",
        "/sub/%2e%2e%2f..%2fsecret",
        "/..%5Csecret",
        "/a%00",
        "/link",
        "/up/secret",
        &absolute,
    ] {
        assert_eq!(answer(&app, path), MISSING, "{path}");
    }
}

#[test]
fn embedded_files_have_tags_and_ranges_and_no_date() {
    let app = app(Site::embedded(embed!("$CARGO_MANIFEST_DIR/tests")).with_index("site.rs"));
    assert_eq!(answer(&app, "/sdk/"), format!("200 {}", include_str!("site.rs")));
    for path in ["/", "/site.rs", "/sdk/site.rs/a", "/sdk/../sdk/site.rs"] {
        assert_eq!(answer(&app, path), MISSING, "{path}");
    }
    let whole = ask(&app, Method::GET, "/sdk/site.rs");
    assert_eq!(whole.header("last-modified"), None);
    let resume = |path| {
        let req = Request::new(Method::GET, path).with_header("Range", "bytes=4-9");
        app.handle(req.with_header("If-Range", whole.header("etag").unwrap()))
    };
    assert_eq!(summary(resume("/sdk/site.rs")), "206 Static");
    assert_eq!(resume("/sdk/form.rs").status(), 200);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(9110),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn each_byte_asked_for_is_sent_once(ranges in vec((0..60_u64, 0..8_u64), 1..8)) {
        let list: String = ranges.iter().map(|(at, more)| format!("{at}-{},", at + more)).collect();
        let res = Folder::sized(50).get(&[("Range", &format!("bytes={list}"))]);
        let asker = |n: &u64| ranges.iter().position(|(at, more)| (*at..=at + more).contains(n));
        let wanted: Vec<_> = (0..50).filter(|n| asker(n).is_some()).collect();
        let mut runs: Vec<_> = wanted.chunk_by(|a, b| a + 1 == *b).collect();
        runs.sort_by_key(|run| run.iter().filter_map(asker).min());
        let spans: Vec<_> = runs.iter().map(|run| run[0]..=run[run.len() - 1]).collect();
        if spans.is_empty() {
            prop_assert_eq!(res.status(), 416);
        } else {
            assert_parts(res, &spans, 50);
        }
    }

    #[test]
    fn any_range_gets_a_body_of_its_stated_length(
        header in "(bytes=)?(0|7|-|-|,|=| |é|18446744073709551615|99999999999999999999){0,8}",
        length in 0..10_u64,
    ) {
        let res = Folder::sized(length).get(&[("Range", &header)]);
        prop_assert!([200, 206, 416].contains(&res.status().as_u16()));
        let stated = res.body().length();
        prop_assert_eq!(stated, Some(res.into_bytes().unwrap().len() as u64));
    }
}
