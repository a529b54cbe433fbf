//! The `cookies` feature.
