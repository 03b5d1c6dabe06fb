//! Keycloak's authorization services as a backend for permissions.

mod faults;
mod live;
mod protection;
