//! The `site` feature.
