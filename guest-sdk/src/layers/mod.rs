//! The `middleware` feature.
