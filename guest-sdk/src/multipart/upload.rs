//! A file as the field of a struct.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};

/// A file of a multipart form, as a field of the struct that [`form`](super::Multipart::form) or a
/// typed handler reads. An `Option` takes one that may be left out, and a `Vec` several.
///
/// The client chose all of it, as for a [`File`](super::File), of which it is a copy.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Upload {
    /// The file's name, without folders or control characters.
    pub filename: String,
    /// The type that the client gave, or else one guessed from the name.
    pub content_type: String,
    /// The exact content.
    pub bytes: Vec<u8>,
}

struct Parts;

impl<'de> Visitor<'de> for Parts {
    type Value = Upload;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a file")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Upload, A::Error> {
        let mut next =
            || parts.next_element::<&[u8]>()?.ok_or_else(|| de::Error::custom("it is no file"));
        let [filename, content_type] = [next()?, next()?].map(String::from_utf8_lossy);
        Ok(Upload {
            filename: filename.into(),
            content_type: content_type.into(),
            bytes: next()?.into(),
        })
    }
}

impl<'de> Deserialize<'de> for Upload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple_struct("Upload", 3, Parts)
    }
}

#[cfg(feature = "openapi")]
impl schemars::JsonSchema for Upload {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Upload".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        // OpenAPI 3.1 goes by the media type, and many tools still by the format.
        schemars::json_schema!({"type": "string", "format": "binary", "contentMediaType": crate::mime::UNKNOWN})
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload")
            .field("filename", &self.filename)
            .field("length", &self.bytes.len())
            .finish_non_exhaustive()
    }
}
