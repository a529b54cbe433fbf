//! `multipart/form-data`: forms with files.
//!
//! ```
//! # use dayfly_sdk::prelude::*;
//! fn upload(req: Request) -> Result<Response> {
//!     let form = req.multipart()?;
//!     let photo = form.file("photo").or_status(StatusCode::UNPROCESSABLE_ENTITY)?;
//!     Ok(text(format!("{}: {} bytes", photo.filename(), photo.bytes().len())))
//! }
//!
//! let req = Request::new(Method::POST, "/")
//!     .with_header("Content-Type", "multipart/form-data; boundary=X")
//!     .with_body("--X\r\nContent-Disposition: form-data; name=photo; filename=a.png\r\n\r\nPNG\r\n--X--");
//! assert_eq!(upload(req)?.into_text()?, "a.png: 3 bytes");
//! # Ok::<(), Error>(())
//! ```

mod limits;
mod parameters;
mod parse;
mod upload;

use std::fmt;

use http::StatusCode;
use serde::de::DeserializeOwned;

pub use limits::Limits;
pub use upload::Upload;

use crate::{Fields, Request, Result, form, guess_mime_type};

/// The text fields and the files of a form, from [`Request::multipart`].
///
/// Files borrow the request's body, so an upload is in memory once.
#[derive(Clone, Debug)]
pub struct Multipart<'a> {
    fields: Fields,
    files: Vec<File<'a>>,
}

impl<'a> Multipart<'a> {
    /// The text fields, in order.
    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    /// The text fields as a struct, by the rules of the [`form`] module. Its [`Upload`] fields take
    /// files.
    ///
    /// # Errors
    ///
    /// A 422 that names a missing or invalid field.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// #[derive(serde::Deserialize)]
    /// struct Album {
    ///     title: String,
    /// }
    ///
    /// let route = post("/albums", |req| Ok(text(req.multipart()?.form::<Album>()?.title)));
    /// ```
    pub fn form<T: DeserializeOwned>(&self) -> Result<T> {
        let mut sent = form::Sent::of_pairs(&self.fields);
        for file in &self.files {
            let parts = [file.filename.as_bytes(), file.content_type().as_bytes(), file.bytes];
            sent.add_file(&file.name, parts);
        }
        sent.read().map_err(|error| error.answer(StatusCode::UNPROCESSABLE_ENTITY))
    }

    /// The first file of a field. A file input that was left empty has none.
    pub fn file(&self, name: &str) -> Option<&File<'a>> {
        self.files.iter().find(|file| file.name == name)
    }

    /// Every file of a field, in order, as `<input type="file" multiple>` sends them.
    pub fn file_list(&self, name: &str) -> Vec<&File<'a>> {
        self.files.iter().filter(|file| file.name == name).collect()
    }

    /// The files of all fields, in order.
    pub fn files(&self) -> &[File<'a>] {
        &self.files
    }
}

/// An uploaded file. The client chose all of it, the name and the type too.
#[derive(Clone)]
pub struct File<'a> {
    name: String,
    filename: String,
    content_type: Option<&'a str>,
    bytes: &'a [u8],
}

impl<'a> File<'a> {
    /// The name of the form's field.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The file's name, without folders or control characters. It is never `.` or `..`, and may
    /// be empty.
    pub fn filename(&self) -> &str {
        &self.filename
    }

    /// The type that the client gave, or else one [guessed](guess_mime_type) from the filename.
    pub fn content_type(&self) -> &'a str {
        self.content_type.unwrap_or_else(|| guess_mime_type(&self.filename))
    }

    /// The exact content.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }
}

impl fmt::Debug for File<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("name", &self.name)
            .field("filename", &self.filename)
            .field("length", &self.bytes.len())
            .finish_non_exhaustive()
    }
}

impl Request {
    /// The body as a [multipart](crate::multipart) form, within the default [`Limits`].
    ///
    /// # Errors
    ///
    /// A 415 if the body has another type, a 400 if it is malformed, and a 413 over a limit.
    pub fn multipart(&self) -> Result<Multipart<'_>> {
        self.multipart_within(Limits::new())
    }

    /// The body as a multipart form, within other [`Limits`].
    ///
    /// # Errors
    ///
    /// As for [`multipart`](Self::multipart).
    pub fn multipart_within(&self, limits: Limits) -> Result<Multipart<'_>> {
        let boundary = parse::boundary(self.parameters_of("multipart/form-data")?)?;
        // Refused by its announced length, a body never takes up memory.
        if let Some(Ok(length)) = self.header("content-length").map(str::parse) {
            limits.check_body(length)?;
        }
        let body = self.try_body()?;
        limits.check_body(body.len() as u64)?;
        parse::form(body, &boundary, &limits)
    }
}
