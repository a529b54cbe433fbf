//! Files from a volume.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Component, Path};

use http::StatusCode;

use crate::reply::typed;
use crate::{Body, Error, Response, guess_mime_type, text};

/// A 200 that streams a file's exact bytes, with its length and a [guessed](guess_mime_type) type.
///
/// A relative path starts at the volume mounted at `/`. The answer is a 404 if the path is absent,
/// is not a regular file or has a `..` segment, and a logged 500 if opening fails otherwise.
///
/// Put a client's text after a folder with `format!`, as here, and it cannot leave that folder.
/// `Path::join` would let a leading slash replace the folder.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let route = get("/assets/<path..>", |req| file(format!("public/{}", req.param("path"))));
/// ```
#[track_caller]
pub fn file(path: impl AsRef<Path>) -> Response {
    serve(path.as_ref())
}

#[track_caller]
fn serve(path: &Path) -> Response {
    match open(path) {
        Ok(Some(body)) => return typed(guess_mime_type(path), body),
        Err(error) if !means_absent(&error) => {
            let cause = format!("cannot read {}: {error}", path.display());
            return Response::failed(Error::from(cause));
        }
        _ => {}
    }
    text("File Not Found").with_status(StatusCode::NOT_FOUND)
}

fn open(path: &Path) -> io::Result<Option<Body>> {
    if path.components().any(|part| part == Component::ParentDir) {
        return Ok(None);
    }
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok(metadata.is_file().then(|| Body::sized(file, metadata.len())))
}

/// A name that no file could have, too long or with a NUL, is the client's mistake and no 500.
fn means_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound
            | ErrorKind::NotADirectory
            | ErrorKind::IsADirectory
            | ErrorKind::InvalidFilename
            | ErrorKind::InvalidInput
    )
}
