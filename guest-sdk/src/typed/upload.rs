//! An argument from a form with files.

use serde::de::DeserializeOwned;

use super::handler::sent_argument;
use super::{Context, FromRequest};
use crate::multipart::{Limits, Multipart};
use crate::{Request, Result};

/// An argument: a `multipart/form-data` body. Needs the Cargo feature `multipart`.
///
/// A field of the type [`Upload`](crate::multipart::Upload) takes a file, and the others follow
/// the rules of the [`form`](crate::form) module. Other [`Limits`] than the default ones are
/// given as a [`context`](super::context).
///
/// ```
/// use dayfly_sdk::multipart::{Limits, Upload};
/// use dayfly_sdk::typed::{Endpoint, MultipartForm, context};
///
/// #[derive(serde::Deserialize)]
/// struct Profile {
///     name: String,
///     photo: Option<Upload>,
/// }
///
/// let route = Endpoint::post("/profile")
///     .to(|MultipartForm(profile): MultipartForm<Profile>| profile.name)
///     .with(context(Limits::new().with_file_bytes(200_000)));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MultipartForm<T>(pub T);

sent_argument!(MultipartForm, read);

fn read<T: DeserializeOwned>(req: &Request) -> Result<T> {
    MultipartForm::parse(req)?.form()
}

impl MultipartForm<()> {
    pub(crate) fn parse(req: &Request) -> Result<Multipart<'_>> {
        req.multipart_within(Context::from_request(req).map_or(Limits::new(), |limits| *limits))
    }
}
