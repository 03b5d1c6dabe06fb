//! What the ready-made routes share: small request bodies, replies, and work that must not be cut
//! short. Not part of the public API.

mod body;
mod reply;
mod task;

pub use body::{JsonFields, bad_request};
pub use reply::{Message, finish_routes, never_cached};
pub use task::uninterrupted;
