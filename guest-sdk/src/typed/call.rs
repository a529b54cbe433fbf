//! Calling an endpoint on another server.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handler::for_tuples;
use super::params::Place;
use super::url::{Address, Locate, pairs};
use super::{
    ApiError, Cookies, Created, Endpoint, FORM, Form, Headers, JSON, Json, JsonOrForm, Negotiated,
    Path, Query,
};
use crate::client::{Client, Outbound};
use crate::json::{is_json, without_mark};
use crate::{HeaderMap, IntoPattern, OrStatus, Response, Result, StatusCode, form, percent_encode};

impl<In, Out> Endpoint<In, Out> {
    /// Calls the endpoint below `base`, which is as for [`url`](Self::url). Needs the Cargo
    /// feature `client`.
    ///
    /// The value is the handler's result without its wrappers: `T` for `Created<Json<T>>` or
    /// `Result<Json<T>>`, and `Result<T, E>` where `E` is an [`ApiError`].
    ///
    /// # Errors
    ///
    /// As for `url` and [`Client::send`]. An answer that `Out` does not describe is a 502, whose
    /// cause is an [`UnexpectedResponse`].
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// use dayfly_sdk::client::Client;
    /// use dayfly_sdk::typed::{Endpoint, Json, Path};
    ///
    /// const STOCK: Endpoint<Path<String>, Json<u32>> = Endpoint::get("/stock/<item>");
    ///
    /// # let client = Client::from_fn(|_| Ok(json("12")));
    /// let left = STOCK.call(&client, "https://shop.example.com/api", Path("tea".into()))?;
    /// # assert_eq!(left, 12);
    /// # Ok::<(), Error>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn call(self, client: &Client, base: &str, input: In) -> Result<Out::Value>
    where
        In: Attach,
        Out: Receive,
    {
        let mut address = Address::default();
        input.locate(&mut address)?;
        let url = address.into_url(base, &self.pattern.into_pattern())?;
        let mut request =
            Outbound::new(self.method.clone(), url).with_header("accept", Out::ACCEPT);
        input.attach(&mut request)?;
        let mut res = client.send(request)?;
        let (status, headers) = (res.status(), res.headers().clone());
        let reply = Reply { status, headers, body: res.take_body().into_bytes()? };
        Out::receive(reply).or_status(StatusCode::BAD_GATEWAY)
    }
}

/// The [cause](crate::Error::cause) of a failed [`call`](Endpoint::call): a status or a body that
/// the endpoint's type does not describe.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::typed::UnexpectedResponse;
///
/// fn is_absent(error: &Error) -> bool {
///     let unexpected = error.cause().and_then(|cause| cause.downcast_ref::<UnexpectedResponse>());
///     unexpected.is_some_and(|res| res.status() == StatusCode::NOT_FOUND)
/// }
/// ```
pub struct UnexpectedResponse {
    status: StatusCode,
    body: Vec<u8>,
    problem: Option<String>,
}

impl UnexpectedResponse {
    /// The status that the server gave.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The body, which may hold secrets and so is not logged.
    pub fn body(&self) -> &[u8] {
        &self.body
    }
}

impl fmt::Display for UnexpectedResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the endpoint answered {}", self.status)?;
        self.problem.iter().try_for_each(|problem| write!(f, ", but {problem}"))
    }
}

impl fmt::Debug for UnexpectedResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for UnexpectedResponse {}

/// Adds to a request whatever does not belong in its URL.
pub trait Attach: Locate {
    fn attach(&self, _: &mut Outbound) -> Result<()> {
        Ok(())
    }
}

impl Attach for () {}
impl<T: Serialize> Attach for Path<T> {}
impl<T: Serialize> Attach for Query<T> {}

impl<T: Serialize> Attach for Headers<T> {
    fn attach(&self, request: &mut Outbound) -> Result<()> {
        let mut joined = std::collections::BTreeMap::<_, Vec<_>>::new();
        for (name, value) in pairs(&self.0)? {
            joined.entry(name).or_default().push(value);
        }
        for (name, values) in joined {
            request.set_header(Place::Header.spell(&name), values.join(", "));
        }
        Ok(())
    }
}

impl<T: Serialize> Attach for Cookies<T> {
    fn attach(&self, request: &mut Outbound) -> Result<()> {
        let mut all: Vec<_> = request.header("cookie").map(str::to_owned).into_iter().collect();
        for (name, value) in pairs(&self.0)? {
            // Cookies and headers are both named by tokens.
            if http::HeaderName::try_from(&name).is_err() {
                return Err(format!("{name:?} cannot name a cookie").into());
            }
            all.push(format!("{name}={}", percent_encode(&value)));
        }
        if !all.is_empty() {
            request.set_header("cookie", all.join("; "));
        }
        Ok(())
    }
}

impl<T: Serialize> Attach for Json<T> {
    fn attach(&self, request: &mut Outbound) -> Result<()> {
        request.set_header("content-type", JSON);
        request.set_body(serde_json::to_vec(&self.0)?);
        Ok(())
    }
}

impl<T: Serialize> Attach for JsonOrForm<T> {
    fn attach(&self, request: &mut Outbound) -> Result<()> {
        Json(&self.0).attach(request)
    }
}

impl<T: Serialize> Attach for Form<T> {
    fn attach(&self, request: &mut Outbound) -> Result<()> {
        request.set_header("content-type", FORM);
        request.set_body(form::encode(&self.0)?);
        Ok(())
    }
}

macro_rules! tuple {
    ($($name:ident $value:ident)*) => {
        impl<$($name: Attach),*> Attach for ($($name,)*) {
            fn attach(&self, request: &mut Outbound) -> Result<()> {
                let ($($value,)*) = self;
                $($value.attach(request)?;)*
                Ok(())
            }
        }
    };
}
for_tuples!(tuple);

#[derive(Debug)]
pub struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
}

type Received<T> = Result<T, UnexpectedResponse>;

impl Reply {
    fn unexpected(self, problem: Option<String>) -> UnexpectedResponse {
        UnexpectedResponse { status: self.status, body: self.body, problem }
    }

    fn successful(self) -> Received<Self> {
        if self.status.is_success() { Ok(self) } else { Err(self.unexpected(None)) }
    }

    fn json<T: DeserializeOwned>(self) -> Received<T> {
        // Serde's own message would quote the body.
        serde_json::from_slice(without_mark(&self.body)).map_err(|error| {
            let (name, line, column) = (std::any::type_name::<T>(), error.line(), error.column());
            self.unexpected(Some(format!(
                "its body is no `{name}`, at line {line} column {column}"
            )))
        })
    }
}

/// Reads back what a handler returned.
pub trait Receive {
    const ACCEPT: &str = "*/*";
    type Value;
    fn receive(reply: Reply) -> Received<Self::Value>;
}

impl Receive for () {
    type Value = ();

    fn receive(reply: Reply) -> Received<()> {
        reply.successful().map(drop)
    }
}

impl Receive for String {
    type Value = Self;

    fn receive(reply: Reply) -> Received<Self> {
        let reply = reply.successful()?;
        match str::from_utf8(&reply.body) {
            Ok(text) => Ok(text.to_owned()),
            Err(_) => Err(reply.unexpected(Some("its body is not UTF-8".to_owned()))),
        }
    }
}

impl Receive for &'static str {
    type Value = String;

    fn receive(reply: Reply) -> Received<String> {
        String::receive(reply)
    }
}

impl Receive for StatusCode {
    type Value = Self;

    fn receive(reply: Reply) -> Received<Self> {
        Ok(reply.status)
    }
}

impl<T: Receive> Receive for (StatusCode, T) {
    const ACCEPT: &str = T::ACCEPT;
    type Value = (StatusCode, T::Value);

    fn receive(reply: Reply) -> Received<Self::Value> {
        let status = reply.status;
        match T::receive(Reply { status: StatusCode::OK, ..reply }) {
            Ok(value) => Ok((status, value)),
            Err(unexpected) => Err(UnexpectedResponse { status, ..unexpected }),
        }
    }
}

impl Receive for Response {
    type Value = Self;

    fn receive(reply: Reply) -> Received<Self> {
        Ok(crate::response(reply.status, reply.headers, reply.body))
    }
}

impl<T: DeserializeOwned> Receive for Json<T> {
    const ACCEPT: &str = JSON;
    type Value = T;

    fn receive(reply: Reply) -> Received<T> {
        reply.successful()?.json()
    }
}

impl<T: DeserializeOwned> Receive for Negotiated<T> {
    const ACCEPT: &str = JSON;
    type Value = T;

    fn receive(reply: Reply) -> Received<T> {
        Json::receive(reply)
    }
}

impl<T: Receive> Receive for Created<T> {
    const ACCEPT: &str = T::ACCEPT;
    type Value = T::Value;

    fn receive(reply: Reply) -> Received<T::Value> {
        T::receive(reply)
    }
}

impl<T: Receive> Receive for (HeaderMap, T) {
    const ACCEPT: &str = T::ACCEPT;
    type Value = (HeaderMap, T::Value);

    fn receive(reply: Reply) -> Received<Self::Value> {
        Ok((reply.headers.clone(), T::receive(reply)?))
    }
}

impl<T: Receive> Receive for Result<T> {
    const ACCEPT: &str = T::ACCEPT;
    type Value = T::Value;

    fn receive(reply: Reply) -> Received<T::Value> {
        T::receive(reply)
    }
}

impl<T: Receive, E: ApiError + DeserializeOwned> Receive for Result<T, E> {
    const ACCEPT: &str = T::ACCEPT;
    type Value = Result<T::Value, E>;

    fn receive(reply: Reply) -> Received<Self::Value> {
        // A refused argument or a missing route can have the same status, in plain text.
        let content_type = crate::header::first(&reply.headers, "content-type");
        if E::STATUSES.contains(&reply.status) && is_json(content_type) {
            reply.json().map(Err)
        } else {
            T::receive(reply).map(Ok)
        }
    }
}
