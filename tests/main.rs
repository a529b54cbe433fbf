//! The real binary, real guests and real sockets: one file per feature, linked as one program.

mod config;
mod connections;
mod examples;
mod isolation;
mod limits;
mod request;
mod response;
mod routing;
mod shutdown;
mod stderr;
mod support;
mod volumes;
