//! Why a form does not fit a struct.

use std::borrow::Cow;
use std::fmt;

use http::StatusCode;
use serde::de::{Expected, Unexpected};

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
pub struct FormError(Problem, Option<Clue>);

/// What serde was given under `flatten`, where it had not said what it wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Clue {
    /// The text at this address.
    Text(usize, Wanted),
    /// What an earlier clue had suggested.
    Guess(Wanted),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Flag,
    List,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Problem {
    Missing(Cow<'static, str>),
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
            Problem::Missing(Cow::Borrowed(field)) => Some(field),
            _ => None,
        }
    }

    /// As `missing_field`, for a field that has been offered as absent in vain.
    pub(super) fn absent(name: &str) -> Self {
        Self(Problem::Missing(name.to_owned().into()), None)
    }

    pub(super) fn take_clue(&mut self) -> Option<Clue> {
        self.1.take()
    }

    fn mismatch(what: &str, given: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = expected.to_string();
        let wanted = match &*expected {
            "a boolean" => Wanted::Flag,
            words if words.contains("sequence") => Wanted::List,
            _ => Wanted::Other,
        };
        let clue = match given {
            Unexpected::Str(text) => Clue::Text(text.as_ptr().addr(), wanted),
            _ => Clue::Guess(wanted),
        };
        let reason = format!("invalid {what}: {given}, expected {expected}");
        Self(Problem::Invalid { field: None, reason }, Some(clue))
    }

    pub(super) fn in_field(mut self, name: &str) -> Self {
        if let Problem::Invalid { field, .. } = &mut self.0 {
            *field = Some(name.to_owned());
        }
        Self(self.0, None)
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
        Self(Problem::Invalid { field: None, reason: reason.to_string() }, None)
    }

    fn invalid_type(given: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::mismatch("type", given, expected)
    }

    fn invalid_value(given: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::mismatch("value", given, expected)
    }

    fn missing_field(field: &'static str) -> Self {
        Self(Problem::Missing(field.into()), None)
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::custom("it is given more than once").in_field(field)
    }
}
