//! The `session` feature.
