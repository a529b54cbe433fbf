//! The CGI contract in both directions. docs/cgi.md states it.

mod origin;
mod output;
mod request;

pub use origin::{Origin, Peer};
pub use output::{Head, HeadReader, Malformed};
pub use request::{OWN_VARIABLES, Request, Script};
