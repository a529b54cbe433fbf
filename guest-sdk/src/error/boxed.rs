//! From an `Error` into the standard library's boxes.

use std::error::Error as StdError;

use super::Error;

/// The cause need not be `Send`, so this box has only the words.
impl From<Error> for Box<dyn StdError + Send + Sync> {
    fn from(error: Error) -> Self {
        format!("{error:?}").into()
    }
}

/// An `Error` that converts into this box is among the errors that `?` makes an `Error` of, and so
/// converts into itself in two ways. Only a further bound can set it apart, which generic code then
/// has to repeat. So it is a feature.
#[cfg(feature = "boxed-error")]
mod plain {
    use std::fmt;
    use std::panic::Location;

    use super::{Error, StdError};
    use crate::StatusCode;

    trait Never {}

    impl Unpin for Error where for<'a> &'a Self: Never {}

    impl<E: Into<Box<dyn StdError>> + Unpin> From<E> for Error {
        #[track_caller]
        fn from(cause: E) -> Self {
            let status = StatusCode::INTERNAL_SERVER_ERROR;
            match cause.into().downcast::<Boxed>() {
                Ok(boxed) => boxed.0,
                Err(cause) => Self::build(status, None, Some(cause), Some(Location::caller())),
            }
        }
    }

    impl From<Error> for Box<dyn StdError> {
        fn from(error: Error) -> Self {
            Box::new(Boxed(error))
        }
    }

    /// It comes out again with its status.
    struct Boxed(Error);

    impl fmt::Display for Boxed {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            fmt::Display::fmt(&self.0, f)
        }
    }

    impl fmt::Debug for Boxed {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            fmt::Debug::fmt(&self.0, f)
        }
    }

    impl StdError for Boxed {
        fn source(&self) -> Option<&(dyn StdError + 'static)> {
            self.0.cause()
        }
    }
}
