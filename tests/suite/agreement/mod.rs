//! Our answer about a token equals Keycloak's, whatever an administrator or a user does.

mod actions;
mod cases;
mod indirect;
mod random;
mod world;
