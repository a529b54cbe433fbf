//! Calling a plain function with arguments taken from a request.
//!
//! Only [`FromRequest`] can be named outside the crate, which leaves the rest free to change.

use std::marker::PhantomData;

use crate::{Request, Result};

/// An argument of your own, which the server works out from the request.
///
/// It is no part of the [`Endpoint`](super::Endpoint)'s type, nor of its documentation.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::typed::{Endpoint, FromRequest};
///
/// struct Tenant(String);
///
/// impl FromRequest for Tenant {
///     fn from_request(req: &Request) -> Result<Self> {
///         let name = req.host().strip_suffix(".example.com").or_status(StatusCode::NOT_FOUND)?;
///         Ok(Self(name.to_owned()))
///     }
/// }
///
/// let route = Endpoint::get("/").to(|Tenant(name)| name);
/// ```
pub trait FromRequest: Sized {
    /// Makes the argument.
    ///
    /// # Errors
    ///
    /// The error answers the request, and the handler does not run.
    fn from_request(req: &Request) -> Result<Self>;
}

/// Made in two steps, so that the request itself can stand anywhere among the arguments.
#[diagnostic::on_unimplemented(
    message = "a typed handler cannot take `{Self}`",
    note = "wrap a `Deserialize` type in `Path`, `Query` or `Json`, or implement `FromRequest`"
)]
pub trait Argument: Sized {
    /// `Rest`, after this argument if the client sends it.
    type Sent<Rest>;
    type Draft;
    fn draft(req: &Request) -> Result<Self::Draft>;
    fn finish(draft: Self::Draft, req: &mut Option<Request>) -> Result<Self>;
}

impl<T: FromRequest> Argument for T {
    type Sent<Rest> = Rest;
    type Draft = Self;

    fn draft(req: &Request) -> Result<Self> {
        Self::from_request(req)
    }

    fn finish(draft: Self, _: &mut Option<Request>) -> Result<Self> {
        Ok(draft)
    }
}

impl Argument for Request {
    type Sent<Rest> = Rest;
    type Draft = ();

    fn draft(_: &Request) -> Result<()> {
        Ok(())
    }

    fn finish((): (), req: &mut Option<Request>) -> Result<Self> {
        req.take().ok_or_else(|| "a handler can take the `Request` only once".into())
    }
}

/// Makes a wrapper an argument that the client sends, read by the given function.
macro_rules! sent_argument {
    ($wrapper:ident, $read:expr) => {
        impl<T: serde::de::DeserializeOwned> $crate::typed::handler::Argument for $wrapper<T> {
            type Sent<Rest> = $crate::typed::handler::Then<Self, Rest>;
            type Draft = T;

            fn draft(req: &Request) -> Result<T> {
                $read(req)
            }

            fn finish(draft: T, _: &mut Option<Request>) -> Result<Self> {
                Ok(Self(draft))
            }
        }
    };
}
pub(super) use sent_argument;

/// A list of types, ended by `()`. Unlike a tuple it can be built an item at a time.
#[derive(Debug)]
pub struct Then<First, Rest>(PhantomData<(First, Rest)>);

/// A list as users write it: `()`, one type alone, or a tuple.
pub trait List {
    type Written;
}

impl List for () {
    type Written = ();
}

impl<A> List for Then<A, ()> {
    type Written = A;
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a typed handler",
    note = "it must be a function of up to eight arguments, such as `Path<u32>` or `Json<T>`, \
            whose types implement `Deserialize`"
)]
pub trait Handler<Args>: 'static {
    type Sent;
    type Out;
    fn call(&self, req: Request) -> Result<Self::Out>;
}

macro_rules! list {
    () => { () };
    ($first:ident $($rest:ident)*) => { Then<$first, list!($($rest)*)> };
}

macro_rules! sent {
    () => { () };
    ($first:ident $($rest:ident)*) => { $first::Sent<sent!($($rest)*)> };
}

macro_rules! written_as_tuple {
    ($($name:ident $value:ident)*) => {
        impl<$($name),*> List for list!($($name)*) {
            type Written = ($($name,)*);
        }
    };
}

macro_rules! handler {
    ($($name:ident $value:ident)*) => {
        impl<Function, Out, $($name: Argument),*> Handler<($($name,)*)> for Function
        where
            Function: Fn($($name),*) -> Out + 'static,
        {
            type Sent = sent!($($name)*);
            type Out = Out;

            fn call(&self, req: Request) -> Result<Out> {
                $(let $value = $name::draft(&req)?;)*
                let _req = &mut Some(req);
                Ok(self($($name::finish($value, _req)?),*))
            }
        }
    };
}

/// Calls a macro for tuples of two to eight.
macro_rules! for_tuples {
    ($each:ident) => {
        $each!(A a B b);
        $each!(A a B b C c);
        $each!(A a B b C c D d);
        $each!(A a B b C c D d E e);
        $each!(A a B b C c D d E e F f);
        $each!(A a B b C c D d E e F f G g);
        $each!(A a B b C c D d E e F f G g H h);
    };
}
pub(crate) use for_tuples;

handler!();
handler!(A a);
for_tuples!(handler);
for_tuples!(written_as_tuple);
