//! Our answer about a token equals Keycloak's, whatever an administrator or a user does.

mod actions;
mod cases;
mod random;
mod world;
