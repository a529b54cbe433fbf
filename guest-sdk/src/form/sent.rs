//! What a client sent under each name, before any type is known.

use std::borrow::Cow;
use std::collections::BTreeMap;

/// What Windows-1252 has from 0x80 to 0x9F. Browsers take ISO-8859-1 for it.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8D}Ž\u{8F}\u{90}‘’“”•–—˜™š›œ\u{9D}žŸ";
const ITS_NAMES: [&str; 5] = ["iso-8859-1", "iso_8859-1", "latin1", "windows-1252", "cp1252"];

pub(crate) enum Item<'a> {
    Text(Cow<'a, str>),
    /// A name without `=`.
    Bare,
    /// Bytes that are not text in the form's charset.
    Garbled,
}

#[derive(Default)]
pub(crate) struct Sent<'a> {
    pub(crate) texts: BTreeMap<Cow<'a, str>, Vec<Item<'a>>>,
    /// Each one's name, type and content.
    pub(super) files: BTreeMap<&'a str, Vec<[&'a [u8]; 3]>>,
}

impl<'a> Sent<'a> {
    pub(crate) fn of_pairs(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut sent = Self::default();
        for (name, value) in pairs {
            sent.texts.entry(name.into()).or_default().push(Item::Text(value.into()));
        }
        sent
    }

    /// Reads a query or a body. It is UTF-8, unless `charset` or the field `_charset_`, which
    /// browsers fill in, names Latin-1.
    pub(crate) fn decode(encoded: &[u8], charset: Option<&str>) -> Self {
        let pieces = || encoded.split(|byte| *byte == b'&').filter(|piece| !piece.is_empty());
        let own = || pieces().find_map(|piece| piece.strip_prefix(b"_charset_="));
        let is_latin = charset.map(str::as_bytes).or_else(own).is_some_and(|charset| {
            ITS_NAMES.iter().any(|name| charset.eq_ignore_ascii_case(name.as_bytes()))
        });
        let mut sent = Self::default();
        for piece in pieces() {
            let mut sides = piece.splitn(2, |byte| *byte == b'=').map(|side| text(side, is_latin));
            let (Ok(name) | Err(name)) = sides.next().unwrap_or(Ok(String::new()));
            sent.texts.entry(name.into()).or_default().push(match sides.next() {
                None => Item::Bare,
                Some(Ok(value)) => Item::Text(value.into()),
                Some(Err(_)) => Item::Garbled,
            });
        }
        sent
    }

    #[cfg(feature = "multipart")]
    pub(crate) fn add_file(&mut self, name: &'a str, parts: [&'a [u8]; 3]) {
        self.files.entry(name).or_default().push(parts);
    }
}

/// The error is as much of it as can be read.
fn text(encoded: &[u8], is_latin: bool) -> Result<String, String> {
    let spaced: Vec<_> =
        encoded.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    let bytes = percent_encoding::percent_decode(&spaced);
    if is_latin {
        let special = |byte: u8| WINDOWS_1252.chars().nth(byte.checked_sub(0x80)?.into());
        return Ok(bytes.map(|byte| special(byte).unwrap_or(byte.into())).collect());
    }
    String::from_utf8(bytes.collect())
        .map_err(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}
