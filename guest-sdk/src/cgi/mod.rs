//! The wire: a request from the environment and standard input, a response to standard output.

mod env;
mod output;
pub(crate) mod sys;

pub(crate) use env::Env;

use crate::{Body, Error, Request, Response, Result};

/// The request that this process was started for. Its body is not read yet.
pub(crate) fn request() -> Result<Request> {
    let env = sys::environment()?;
    let length = match env.get("CONTENT_LENGTH") {
        "" => 0,
        digits => digits
            .parse()
            .map_err(|_| Error::unlocated(format!("CONTENT_LENGTH is not a number: {digits}")))?,
    };
    Request::from_env(env, Body::sized(sys::stdin(), length))
}

/// Where the response goes.
pub(crate) struct Output(sys::Output);

/// Call before any handler runs, so that what it prints can be kept out of the response.
pub(crate) fn output() -> Output {
    Output(sys::output())
}

impl Output {
    pub(crate) fn respond(mut self, res: Response) -> Result<()> {
        output::write(res, &mut self.0)
    }
}
