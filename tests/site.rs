//! The `site` example, through the real host.

use std::fs;

use crate::support::{Browser, Host, Reply, Site, VOLUME, assert_mentions, entry, noise};

/// The example serves its files from a volume, and again from inside the module.
const ROOTS: [&str; 2] = ["/site", "/site/embedded"];

fn public(path: &str) -> Vec<u8> {
    fs::read(xtask::root().join("examples/site/public").join(path)).unwrap()
}

fn get_with(host: &Host, path: &str, name: &str, value: &str) -> Reply {
    host.request("GET", path).header(name, value).send()
}

/// The example's module on a volume of the test's own, the folder `data`.
fn serve(site: Site) -> Host {
    // Starting the demo is what builds the module.
    drop(Host::demo());
    let module = xtask::root().join("target/wasm32-wasip1/guest/site.wasm");
    site.file("site.wasm", fs::read(module).unwrap())
        .file("data/404.html", "Lost")
        .config(&entry("/...", "site.wasm", VOLUME))
        .start()
}

#[test]
fn files_and_indexes_arrive_exactly_with_their_types() {
    let host = Host::demo();
    for root in ROOTS {
        for (path, file, media_type) in [
            ("/", "index.html", "text/html; charset=utf-8"),
            ("/life/", "life/index.html", "text/html; charset=utf-8"),
            ("/style.css", "style.css", "text/css; charset=utf-8"),
            ("/mayfly.svg", "mayfly.svg", "image/svg+xml"),
        ] {
            let url = format!("{root}{path}");
            let reply = host.get(&url);
            assert_eq!((reply.status, reply.header("content-type")), (200, Some(media_type)));
            assert_eq!(reply.body, public(file), "{url}");
            let head = host.request("HEAD", &url).send();
            assert_eq!(head.header("content-length"), Some(&*reply.body.len().to_string()));
        }
    }
}

#[test]
fn a_folder_gets_its_slash_even_at_the_mount_point() {
    let host = Host::demo();
    for folder in ["/site", "/site/life", "/site/embedded", "/site/embedded/life"] {
        let reply = host.get(&format!("{folder}?a=/"));
        assert_eq!(reply.status, 301, "{folder}");
        assert_eq!(reply.header("location"), Some(&*format!("{folder}/?a=/")));
    }
}

#[test]
fn a_miss_gets_the_sites_own_page() {
    let host = Host::demo();
    for root in ROOTS {
        for path in ["nowhere", "life/a/b", "style.css/a", &"n".repeat(300)] {
            let reply = host.get(&format!("{root}/{path}"));
            assert_eq!((reply.status, reply.body), (404, public("404.html")), "{root}/{path}");
        }
    }
}

#[test]
fn a_known_version_is_not_sent_again() {
    let host = Host::demo();
    for url in ROOTS.map(|root| format!("{root}/style.css")) {
        // As a browser asks, so that the tag may come back weakened by compression.
        let first = get_with(&host, &url, "Accept-Encoding", "gzip");
        let again = get_with(&host, &url, "If-None-Match", first.header("etag").unwrap());
        assert_eq!((again.status, again.text()), (304, ""));
    }
    let first = host.get("/site/");
    let date = first.header("last-modified").unwrap();
    assert_eq!(get_with(&host, "/site/", "If-Modified-Since", date).status, 304);
}

#[test]
fn a_large_download_resumes_until_the_file_changes() {
    let film = noise(3_000_000);
    let host = serve(Site::new().file("data/film.mp4", &film));
    let start = get_with(&host, "/film.mp4", "Range", "bytes=0-999999");
    let resume = host
        .request("GET", "/film.mp4")
        .header("Range", "bytes=1000000-")
        .header("If-Range", start.header("etag").unwrap());
    let rest = resume.send();
    assert_eq!((start.status, rest.status), (206, 206));
    assert_eq!(rest.header("content-range"), Some("bytes 1000000-2999999/3000000"));
    assert!([start.body, rest.body].concat() == film);

    let beyond = get_with(&host, "/film.mp4", "Range", "bytes=3000000-");
    assert_eq!((beyond.status, beyond.header("content-range")), (416, Some("bytes */3000000")));
    let ends = get_with(&host, "/404.html", "Range", "bytes=0-0,-1");
    assert_mentions(ends.text(), &["bytes 0-0/4\r\n\r\nL\r\n", "bytes 3-3/4\r\n\r\nt\r\n"]);

    host.site.write("data/film.mp4", "recut");
    let changed = resume.send();
    assert_eq!((changed.status, changed.text()), (200, "recut"));
}

#[test]
fn dotfiles_and_links_in_a_volume_are_not_served() {
    let site = Site::new().file("data/.env", "private").file("outside.txt", "private");
    std::os::unix::fs::symlink(".env", site.path("data/inner")).unwrap();
    std::os::unix::fs::symlink("..", site.path("data/outer")).unwrap();
    let host = serve(site);
    for path in ["/.env", "/%2Eenv", "/inner", "/outer/outside.txt"] {
        let reply = host.get(path);
        assert_eq!((reply.status, reply.text()), (404, "Lost"), "{path}");
    }
}

#[test]
#[ignore = "needs Chromium; run `cargo xtask interop`"]
fn a_browser_follows_the_links() {
    let host = Host::demo();
    let browser = Browser::start();
    browser.open(&format!("http://{}/site", host.address));
    browser.click("a[href=nowhere]");
    browser.await_text("h1", "This page has flown");
    browser.click(".button");
    browser.await_text("h1", "One day on the wing");
    browser.click(".button");
    browser.await_text("h1", "A mayfly’s life");
}
