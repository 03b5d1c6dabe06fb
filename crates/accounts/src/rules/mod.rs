//! The decisions, as functions with no I/O.

pub(crate) mod lease;
pub(crate) mod merge;
pub(crate) mod ownership;
