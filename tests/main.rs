//! The real binary, real guests and real sockets: one file per feature, linked as one program.

mod admin;
mod cache;
mod config;
mod connections;
mod deploy;
mod examples;
mod isolation;
mod limits;
mod recovery;
mod request;
mod response;
mod routing;
mod shutdown;
mod stderr;
mod support;
mod volumes;
mod watch;
