//! What replicas share through Redis or a database, and how it survives their failures.

mod timeouts;
