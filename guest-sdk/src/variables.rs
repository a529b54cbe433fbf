//! Named values that travel with a request or a response.

use std::any::{Any, type_name};
use std::borrow::Cow;
use std::fmt;

/// Why a variable could not be read. With `?` it becomes a 500.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let mut req = Request::new(Method::GET, "/");
/// assert!(matches!(req.variable::<u32>("age"), Err(VariableError::NotSet { .. })));
///
/// req.set_variable("age", "ten");
/// assert!(matches!(req.variable::<u32>("age"), Err(VariableError::WrongType { .. })));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VariableError {
    /// Nothing has this name.
    #[non_exhaustive]
    NotSet {
        /// The name that was asked for.
        name: String,
    },
    /// The value has another type.
    #[non_exhaustive]
    WrongType {
        /// The name that was asked for.
        name: String,
        /// The type that was asked for.
        expected: &'static str,
        /// The type of the value.
        found: &'static str,
    },
}

impl fmt::Display for VariableError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotSet { name } => write!(f, "variable `{name}` is not set"),
            Self::WrongType { name, expected, found } => {
                write!(f, "variable `{name}` has type `{found}`, not `{expected}`")
            }
        }
    }
}

impl std::error::Error for VariableError {}

/// A list, not a map: there are few variables, and a hash map would ask the host for a seed.
#[derive(Default)]
pub(crate) struct Variables(Vec<Variable>);

struct Variable {
    name: Cow<'static, str>,
    type_name: &'static str,
    value: Box<dyn Any>,
}

const CHECKED: &str = "`find` has checked the type";

impl Variables {
    pub(crate) fn set<T: 'static>(&mut self, name: Cow<'static, str>, value: T) {
        self.insert(Variable { name, type_name: type_name::<T>(), value: Box::new(value) });
    }

    fn insert(&mut self, variable: Variable) {
        match self.0.iter_mut().find(|old| old.name == variable.name) {
            Some(old) => *old = variable,
            None => self.0.push(variable),
        }
    }

    pub(crate) fn get<T: 'static>(&self, name: &str) -> Result<&T, VariableError> {
        Ok(self.0[self.find::<T>(name)?].value.downcast_ref().expect(CHECKED))
    }

    pub(crate) fn take<T: 'static>(&mut self, name: &str) -> Result<T, VariableError> {
        let index = self.find::<T>(name)?;
        Ok(*self.0.swap_remove(index).value.downcast().expect(CHECKED))
    }

    fn find<T: 'static>(&self, name: &str) -> Result<usize, VariableError> {
        match self.0.iter().position(|variable| variable.name == name) {
            Some(index) if self.0[index].value.is::<T>() => Ok(index),
            Some(index) => Err(VariableError::WrongType {
                name: name.to_owned(),
                expected: type_name::<T>(),
                found: self.0[index].type_name,
            }),
            None => Err(VariableError::NotSet { name: name.to_owned() }),
        }
    }
}
