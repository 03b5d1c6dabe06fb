//! One binary for every cross-crate suite, since linking is the slow part.

mod contract;
mod differential;
mod introspection;
mod keys;
mod layers;
mod tokens;
mod validation;
