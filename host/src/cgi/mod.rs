//! The CGI contract in both directions. docs/cgi.md states it.

mod arguments;
mod forwarded;
mod origin;
mod output;
mod request;

pub use arguments::lets_client_pass_options;
pub use origin::{Origin, Peer};
pub use output::{HOP_BY_HOP, Head, HeadReader, Malformed};
pub use request::{OWN_VARIABLES, Request, Script};
