//! Makes a response of whatever a handler or middleware returns.

use crate::{Error, Request, Response, Result, text};

pub(crate) type ErrorHandler = dyn Fn(Error, &Request) -> Result<Response>;

pub(crate) struct Recovery<'app> {
    handler: Option<&'app ErrorHandler>,
    /// Handlers consume the request. So a copy is made beforehand, if the error handler or a
    /// [`file`](crate::file) could need it.
    head: Option<Request>,
}

impl<'app> Recovery<'app> {
    pub(crate) fn new(handler: Option<&'app ErrorHandler>, req: &Request) -> Self {
        Self {
            handler,
            head: (handler.is_some() || req.may_be_conditional()).then(|| req.copy_head()),
        }
    }

    pub(crate) fn settle(&self, mut outcome: Result<Response>) -> Response {
        if let Some(req) = &self.head
            && let Ok(res) = &mut outcome
            && let Err(error) = res.narrow(req)
        {
            outcome = Err(error);
        }
        outcome.unwrap_or_else(|error| self.recover(error))
    }

    #[cold]
    fn recover(&self, mut error: Error) -> Response {
        error.log_once();
        if let Some((handler, req)) = self.handler.zip(self.head.as_ref()) {
            match handler(error, req) {
                Ok(res) => return res,
                Err(unhandled) => error = unhandled,
            }
            error.log_once();
        }
        text(error.message()).with_status(error.status())
    }
}
