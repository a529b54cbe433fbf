//! The `form` feature.
