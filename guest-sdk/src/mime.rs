//! Media types by file extension.
//!
//! The web's common types only, since a complete table would be carried by every guest that
//! serves a file.

use std::path::Path;

pub(crate) const UNKNOWN: &str = "application/octet-stream";

/// The media type for a file name's extension, in any case, or `application/octet-stream`.
///
/// ```
/// assert_eq!(dayfly_sdk::guess_mime_type("photos/Cat.JPG"), "image/jpeg");
/// ```
pub fn guess_mime_type(path: impl AsRef<Path>) -> &'static str {
    let extension = path.as_ref().extension().and_then(|extension| extension.to_str());
    by_extension(&extension.unwrap_or_default().to_ascii_lowercase())
}

fn by_extension(extension: &str) -> &'static str {
    match extension {
        "atom" => "application/atom+xml",
        "epub" => "application/epub+zip",
        "gz" | "tgz" => "application/gzip",
        "jar" => "application/java-archive",
        "json" | "map" => "application/json",
        "jsonld" => "application/ld+json",
        "webmanifest" => "application/manifest+json",
        "doc" => "application/msword",
        "ogx" => "application/ogg",
        "pdf" => "application/pdf",
        "rss" => "application/rss+xml",
        "rtf" => "application/rtf",
        "toml" => "application/toml",
        "azw" => "application/vnd.amazon.ebook",
        "mpkg" => "application/vnd.apple.installer+xml",
        "xls" => "application/vnd.ms-excel",
        "eot" => "application/vnd.ms-fontobject",
        "ppt" => "application/vnd.ms-powerpoint",
        "odp" => "application/vnd.oasis.opendocument.presentation",
        "ods" => "application/vnd.oasis.opendocument.spreadsheet",
        "odt" => "application/vnd.oasis.opendocument.text",
        "pptx" => "application/vnd.openxmlformats-officedocument.presentationml.presentation",
        "xlsx" => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        "docx" => "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
        "rar" => "application/vnd.rar",
        "vsd" => "application/vnd.visio",
        "wasm" => "application/wasm",
        "7z" => "application/x-7z-compressed",
        "bz2" | "tbz" | "tbz2" => "application/x-bzip2",
        "sh" => "application/x-sh",
        "tar" => "application/x-tar",
        "xhtml" => "application/xhtml+xml",
        "xml" => "application/xml",
        "yaml" | "yml" => "application/yaml",
        "zip" => "application/zip",
        "aac" => "audio/aac",
        "flac" => "audio/flac",
        "m4a" => "audio/mp4",
        "mp3" => "audio/mpeg",
        "oga" | "ogg" | "opus" => "audio/ogg",
        "wav" => "audio/wave",
        "otf" => "font/otf",
        "ttf" => "font/ttf",
        "woff" => "font/woff",
        "woff2" => "font/woff2",
        "apng" => "image/apng",
        "avif" => "image/avif",
        "bmp" => "image/bmp",
        "gif" => "image/gif",
        "jpg" | "jpeg" | "pjpeg" | "pjp" | "jfif" => "image/jpeg",
        "png" => "image/png",
        "svg" => "image/svg+xml",
        "tif" | "tiff" => "image/tiff",
        "ico" => "image/vnd.microsoft.icon",
        "webp" => "image/webp",
        "ics" => "text/calendar",
        "css" => "text/css",
        "csv" => "text/csv",
        "htm" | "html" => "text/html",
        "js" | "mjs" => "text/javascript",
        "txt" | "md" | "mdown" => "text/plain",
        "vtt" => "text/vtt",
        "ts" => "video/mp2t",
        "mp4" => "video/mp4",
        "mpeg" => "video/mpeg",
        "ogv" => "video/ogg",
        "mov" => "video/quicktime",
        "webm" => "video/webm",
        "avi" => "video/x-msvideo",
        _ => UNKNOWN,
    }
}
