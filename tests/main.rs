//! The real binary, real guests and real sockets: one file per feature, linked as one program.

mod admin;
mod cache;
mod config;
mod connections;
mod deploy;
mod examples;
mod fetch;
mod http2;
mod isolation;
mod languages;
mod limits;
mod oci;
mod outbound;
mod recovery;
mod registry;
mod request;
mod response;
mod routing;
mod shutdown;
mod stderr;
mod support;
mod tls;
mod volumes;
mod wagi;
mod watch;
