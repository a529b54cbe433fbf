//! A bundle. The input is tried as a whole file, and as a manifest, a NUL and the files' content,
//! under a checksum that is right.

#![no_main]

#[path = "../../host/src/bundle/check.rs"]
mod check;
#[allow(dead_code, reason = "part of it is for the rest of the host")]
#[path = "../../host/src/digest.rs"]
mod digest;
#[path = "../../host/src/bundle/format.rs"]
mod format;
#[allow(dead_code, reason = "part of it is for the rest of the host")]
#[path = "../../host/src/report.rs"]
mod report;

use std::borrow::Cow;
use std::path::{Component, Path};

use wasm_encoder::{CustomSection, Section};

// The host's own types would bring its whole configuration along.
struct Bundle<'a> {
    code: &'a [u8],
    keys: Keys,
    volumes: Vec<Volume<'a>>,
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Keys {
    argv: Option<String>,
}

#[derive(Debug, PartialEq)]
struct Volume<'a> {
    guest: String,
    items: Vec<Item<'a>>,
}

#[derive(Debug, PartialEq)]
struct Item<'a> {
    path: String,
    content: Option<Cow<'a, [u8]>>,
}

const CODE: &[u8] = b"\0asm\x01\0\0\0";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Bundle::read(input);

    let (manifest, content) = input.split_at(memchr::memchr(0, input).unwrap_or(input.len()));
    let content = content.get(1..).unwrap_or_default();
    let rest = [&(manifest.len() as u32).to_le_bytes(), manifest, content].concat();
    let data =
        [&1_u32.to_le_bytes()[..], digest::Digest::of_parts(&[CODE, &rest]).as_bytes(), &rest]
            .concat();
    let mut file = CODE.to_vec();
    CustomSection { name: "dayfly:bundle".into(), data: data.into() }.append_to(&mut file);

    let Ok(bundle) = Bundle::read(&file).map(Option::unwrap) else { return };
    let items = || bundle.volumes.iter().flat_map(|volume| &volume.items);
    for Item { path, .. } in items() {
        let names: Vec<_> = Path::new(path).components().collect();
        assert!(
            names.len() == path.split('/').count()
                && names.iter().all(|name| matches!(name, Component::Normal(_)))
        );
    }
    assert!(items().flat_map(|item| item.content.as_deref().unwrap_or_default()).eq(content));
    let written = bundle.write().unwrap();
    assert_eq!(Bundle::read(&written).unwrap().unwrap().volumes, bundle.volumes);
    assert!(Bundle::read(&written[..written.len() - 1]).is_err());
});
