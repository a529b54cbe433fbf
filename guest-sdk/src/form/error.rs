//! Why a form does not fit a struct.

use std::fmt;

use http::StatusCode;

use crate::Error;

/// A form that does not fit a struct, or a value that no form can hold.
///
/// ```
/// #[derive(Debug, serde::Deserialize)]
/// struct Login {
///     user: String,
/// }
///
/// let error = dayfly_sdk::form::decode::<Login>("").unwrap_err();
/// assert_eq!(error.field(), Some("user"));
/// assert_eq!(error.to_string(), "The field `user` is missing");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FormError(Problem);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Problem {
    Missing(&'static str),
    Invalid { field: Option<String>, reason: String },
}

impl FormError {
    /// The name of the field at fault, as it is in the form, unless the fault is the whole's.
    pub fn field(&self) -> Option<&str> {
        match &self.0 {
            Problem::Missing(field) => Some(field),
            Problem::Invalid { field, .. } => field.as_deref(),
        }
    }

    pub(super) fn missing(&self) -> Option<&'static str> {
        match self.0 {
            Problem::Missing(field) => Some(field),
            Problem::Invalid { .. } => None,
        }
    }

    pub(super) fn in_field(mut self, name: &str) -> Self {
        if let Problem::Invalid { field, .. } = &mut self.0 {
            *field = Some(name.to_owned());
        }
        self
    }

    pub(crate) fn answer(self, status: StatusCode) -> Error {
        Error::new(status, self.to_string())
    }
}

impl fmt::Display for FormError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Problem::Missing(field) => write!(f, "The field `{field}` is missing"),
            Problem::Invalid { field: Some(field), reason } => {
                write!(f, "The field `{field}` is invalid: {reason}")
            }
            Problem::Invalid { field: None, reason } => write!(f, "The form is invalid: {reason}"),
        }
    }
}

impl std::error::Error for FormError {}

impl serde::de::Error for FormError {
    fn custom<T: fmt::Display>(reason: T) -> Self {
        Self(Problem::Invalid { field: None, reason: reason.to_string() })
    }

    fn missing_field(field: &'static str) -> Self {
        Self(Problem::Missing(field))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::custom("it is given more than once").in_field(field)
    }
}
