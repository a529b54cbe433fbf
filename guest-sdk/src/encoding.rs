//! Text for URLs, forms and pages.

use std::borrow::Cow;
use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// Everything but the unreserved characters of RFC 3986.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Escapes all but ASCII letters, digits and `-._~`, for one path segment or query value.
///
/// ```
/// assert_eq!(dayfly_sdk::percent_encode("a/é b"), "a%2F%C3%A9%20b");
/// ```
pub fn percent_encode(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, RESERVED).into()
}

/// Decodes escapes as UTF-8. Malformed escapes and `+` stay; invalid UTF-8 becomes U+FFFD.
///
/// ```
/// assert_eq!(dayfly_sdk::percent_decode("caf%C3%A9+100%"), "café+100%");
/// ```
pub fn percent_decode(text: &str) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte == b'%') {
        percent_decode_str(text).decode_utf8_lossy()
    } else {
        Cow::Borrowed(text)
    }
}

/// Writes pairs, in their order, as a query or an `application/x-www-form-urlencoded` body.
///
/// ```
/// assert_eq!(dayfly_sdk::url_encode([("q", "tea & cake"), ("page", "2")]), "q=tea+%26+cake&page=2");
/// ```
pub fn url_encode(pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

/// Reads a query or an `application/x-www-form-urlencoded` body, as browsers write them.
///
/// `+` is a space, a key without `=` has an empty value, and empty pieces are skipped.
///
/// ```
/// let form = dayfly_sdk::url_decode("name=Ada+L&tag=a&tag=b");
///
/// assert_eq!(form.get("name"), Some("Ada L"));
/// assert_eq!(form.list("tag"), ["a", "b"]);
/// ```
pub fn url_decode(encoded: impl AsRef<[u8]>) -> Fields {
    Fields(form_urlencoded::parse(encoded.as_ref()).into_owned().collect())
}

/// The decoded pairs of a query or a form, in order. A key may repeat.
///
/// Made by [`url_decode`] and [`Request::queries`](crate::Request::queries), or collected from
/// pairs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    /// The first value of a key.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter().find(|&(known, _)| known == key).map(|(_, value)| value)
    }

    /// Every value of a key, in order.
    pub fn list(&self, key: &str) -> Vec<&str> {
        self.iter().filter(|&(known, _)| known == key).map(|(_, value)| value).collect()
    }

    /// Every pair, in order.
    pub fn iter(&self) -> Pairs<'_> {
        Pairs(self.0.iter())
    }

    /// Whether there are no pairs.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each key with its values, which keep their order.
    ///
    /// ```
    /// # use dayfly_sdk::{Fields, url_decode};
    /// let fields = url_decode("a=2&a=1&b=3");
    ///
    /// assert_eq!(fields.grouped()["a"], ["2", "1"]);
    /// assert_eq!(Fields::from_grouped(fields.grouped()), fields);
    /// ```
    pub fn grouped(&self) -> BTreeMap<&str, Vec<&str>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (key, value) in self.iter() {
            groups.entry(key).or_default().push(value);
        }
        groups
    }

    /// Makes one pair for each value of each key: the reverse of [`grouped`](Self::grouped).
    pub fn from_grouped(
        groups: impl IntoIterator<Item = (impl Into<String>, impl IntoIterator<Item: Into<String>>)>,
    ) -> Self {
        let mut pairs = Vec::new();
        for (key, values) in groups {
            let key: String = key.into();
            pairs.extend(values.into_iter().map(|value| (key.clone(), value.into())));
        }
        Self(pairs)
    }
}

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Fields {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect())
    }
}

impl<'a> IntoIterator for &'a Fields {
    type Item = (&'a str, &'a str);
    type IntoIter = Pairs<'a>;

    fn into_iter(self) -> Pairs<'a> {
        self.iter()
    }
}

/// The keys and values of [`Fields`], in order.
#[derive(Clone, Debug)]
pub struct Pairs<'a>(std::slice::Iter<'a, (String, String)>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a str, &'a str);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(key, value)| (key.as_str(), value.as_str()))
    }
}

/// Makes text safe inside an HTML element or a quoted attribute.
///
/// ```
/// assert_eq!(dayfly_sdk::escape_html("<b>Tom & 'Jo'"), "&lt;b&gt;Tom &amp; &#39;Jo&#39;");
/// ```
pub fn escape_html(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            _ => escaped.push(c),
        }
    }
    escaped
}
