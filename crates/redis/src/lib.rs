//! Keeps what replicas share in Redis or Valkey: one server, a cluster, or a primary behind Sentinel.
//!
//! Applications use this crate through `tower_keycloak::Redis`.

mod backend;
mod client;
mod connection;
mod revocations;
mod sentinel;
mod topology;

pub use client::Redis;
