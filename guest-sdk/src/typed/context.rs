//! Shared values, looked up by type.

use std::any::type_name;
use std::ops::Deref;
use std::rc::Rc;

use super::FromRequest;
use crate::{Error, Next, Request, Response, Result};

/// An argument: the value of type `T` that [`context`] or [`Request::set_context`] supplied.
///
/// Of several with one type, the innermost is given. If there is none, the answer is a 500 and the
/// log names the type.
#[derive(Debug)]
pub struct Context<T>(Rc<T>);

impl<T> Clone for Context<T> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

impl<T> Deref for Context<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: 'static> FromRequest for Context<T> {
    fn from_request(req: &Request) -> Result<Self> {
        req.variable(type_name::<Self>()).cloned().map_err(|_| {
            let name = type_name::<T>();
            Error::unlocated(format!("no context has type `{name}`; add `.with(context(value))`"))
        })
    }
}

/// Middleware that supplies a value to the handlers inside it, as a [`Context`].
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::typed::{Context, Endpoint, context};
///
/// struct Settings {
///     region: &'static str,
/// }
///
/// let route = Endpoint::get("/").to(|settings: Context<Settings>| settings.region.to_owned());
/// let app = App::new([route]).with(context(Settings { region: "eu-west" }));
///
/// assert_eq!(app.handle(Request::new(Method::GET, "/")).into_text()?, "eu-west");
/// # Ok::<(), Error>(())
/// ```
pub fn context<T: 'static>(value: T) -> impl Fn(Request, Next<'_>) -> Response {
    let shared = Context(Rc::new(value));
    move |req, next| next.run(req.with_variable(type_name::<Context<T>>(), shared.clone()))
}

impl Request {
    /// Supplies a [`Context`] that middleware has worked out for this request, such as its user.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// struct Visitor(Option<std::net::IpAddr>);
    ///
    /// fn identify(mut req: Request, next: Next) -> Response {
    ///     req.set_context(Visitor(req.remote_addr()));
    ///     next.run(req)
    /// }
    /// ```
    pub fn set_context<T: 'static>(&mut self, value: T) {
        self.set_variable(type_name::<Context<T>>(), Context(Rc::new(value)));
    }
}
