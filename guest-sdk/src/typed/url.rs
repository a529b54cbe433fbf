//! From an endpoint's inputs back to a URL.

use serde::Serialize;
use serde_json::Value;

#[cfg(feature = "multipart")]
use super::MultipartForm;
use super::handler::{List, Then, for_tuples};
use super::{Cookies, Endpoint, Form, Headers, Json, JsonOrForm, Path, Query};
use crate::{IntoPattern, Pattern, Result, url_encode};

impl<In, Out> Endpoint<In, Out> {
    /// The URL for the [`Path`] and [`Query`] of `In`, which are given without its other parts.
    ///
    /// `base` is put in front as it is: `req.mount_point()` for a link, or a whole URL, followed
    /// by the prefix of any scope around the route.
    ///
    /// # Errors
    ///
    /// A 500 if no URL leads to these values: a segment is empty, `.` or `..`, a regex does not
    /// take its value, or a value is nested.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// use dayfly_sdk::typed::{Endpoint, Json, Path};
    ///
    /// const SAVE: Endpoint<(Path<String>, Json<u8>), ()> = Endpoint::put("/scores/<name>");
    ///
    /// assert_eq!(SAVE.url("/api", Path("a/b c".into()))?, "/api/scores/a%2Fb%20c");
    /// # Ok::<(), Error>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn url<Parts>(self, base: &str, parts: Parts) -> Result<String>
    where
        In: Input<InUrl<()>: List<Written = Parts>>,
        Parts: Locate,
    {
        let mut address = Address::default();
        parts.locate(&mut address)?;
        address.into_url(base, &self.pattern.into_pattern())
    }
}

#[derive(Debug, Default)]
pub struct Address {
    path: Value,
    query: Vec<(String, String)>,
}

impl Address {
    #[track_caller]
    pub(super) fn into_url(self, base: &str, pattern: &Pattern) -> Result<String> {
        let path = self.fill(pattern).map_err(|why| format!("no URL for {pattern:?}: {why}"))?;
        let mut url = [base.trim_end_matches('/'), &path].concat();
        if url.is_empty() {
            url.push('/');
        }
        if !self.query.is_empty() {
            url.push('?');
            url.push_str(&url_encode(self.query));
        }
        Ok(url)
    }

    fn fill(&self, pattern: &Pattern) -> Result<String, String> {
        let (_, names) = pattern.template()?;
        // Values for the parameters of scopes are passed over: the base has them.
        let values: Vec<&Value> = match &self.path {
            Value::Object(_) => names.iter().map(|&name| &self.path[name]).collect(),
            Value::Array(items) => {
                items[items.len().saturating_sub(names.len())..].iter().collect()
            }
            single => vec![single],
        };
        if values.len() < names.len() {
            return Err(format!("it has {} parameters, and `Path` has fewer", names.len()));
        }
        let texts = names.iter().zip(values).map(|(name, value)| text(name, value));
        Ok(pattern.fill(&texts.collect::<Result<Vec<_>, _>>()?)?)
    }
}

fn text(name: &str, value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        Value::Null => Err(format!("`{name}` has no value")),
        Value::Array(_) | Value::Object(_) => Err(format!("`{name}` is nested, so it has no text")),
    }
}

/// A struct's fields as text, with none for `None` and one for each item of a list.
pub(super) fn pairs(fields: &impl Serialize) -> Result<Vec<(String, String)>> {
    let Value::Object(fields) = serde_json::to_value(fields)? else {
        return Err("a query, headers or cookies must be a struct or a map".into());
    };
    let mut pairs = Vec::new();
    for (name, value) in &fields {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        for item in items.iter().filter(|item| !item.is_null()) {
            pairs.push((name.clone(), text(name, item)?));
        }
    }
    Ok(pairs)
}

/// What a client sends.
pub trait Input {
    /// `Rest`, after whatever of this belongs in the URL.
    type InUrl<Rest>;
}

/// Adds to a URL whatever belongs there.
pub trait Locate {
    fn locate(&self, _: &mut Address) -> Result<()> {
        Ok(())
    }
}

impl Input for () {
    type InUrl<Rest> = Rest;
}

impl Locate for () {}

impl<T> Input for Path<T> {
    type InUrl<Rest> = Then<Self, Rest>;
}

impl<T: Serialize> Locate for Path<T> {
    fn locate(&self, address: &mut Address) -> Result<()> {
        match (&mut address.path, serde_json::to_value(&self.0)?) {
            (Value::Object(known), Value::Object(more)) => known.extend(more),
            (path, value) => *path = value,
        }
        Ok(())
    }
}

impl<T> Input for Query<T> {
    type InUrl<Rest> = Then<Self, Rest>;
}

impl<T: Serialize> Locate for Query<T> {
    fn locate(&self, address: &mut Address) -> Result<()> {
        address.query.extend(pairs(&self.0)?);
        Ok(())
    }
}

macro_rules! not_in_url {
    ($($wrapper:ident)*) => {$(
        impl<T> Input for $wrapper<T> {
            type InUrl<Rest> = Rest;
        }

        impl<T> Locate for $wrapper<T> {}
    )*};
}
not_in_url!(Headers Cookies Json Form JsonOrForm);
#[cfg(feature = "multipart")]
not_in_url!(MultipartForm);

macro_rules! in_url {
    ($end:ident) => { $end };
    ($end:ident $first:ident $($rest:ident)*) => { $first::InUrl<in_url!($end $($rest)*)> };
}

macro_rules! tuple {
    ($($name:ident $value:ident)*) => {
        impl<$($name: Input),*> Input for ($($name,)*) {
            type InUrl<Rest> = in_url!(Rest $($name)*);
        }

        impl<$($name: Locate),*> Locate for ($($name,)*) {
            fn locate(&self, address: &mut Address) -> Result<()> {
                let ($($value,)*) = self;
                $($value.locate(address)?;)*
                Ok(())
            }
        }
    };
}
for_tuples!(tuple);
