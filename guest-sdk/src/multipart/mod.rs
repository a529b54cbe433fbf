//! The `multipart` feature.
