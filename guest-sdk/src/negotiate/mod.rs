//! The `negotiate` feature.
