mod bad_input;
mod permissions;
mod tenants;
