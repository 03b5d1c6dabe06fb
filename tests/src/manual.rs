//! Compiles and runs the Rust in the README and the manual.

macro_rules! pages {
    ($($name:ident: $path:literal,)+) => { $( #[doc = include_str!($path)] mod $name {} )+ };
}

pages! {
    readme: "../../README.md",
    accounts: "../../docs/accounts.md",
    own_users_table: "../../docs/own-users-table.md",
    organizations: "../../docs/organizations.md",
    permissions: "../../docs/permissions.md",
    production: "../../docs/production.md",
    protocols: "../../docs/protocols.md",
    tenants: "../../docs/tenants.md",
    admin: "../../docs/admin.md",
    whole_admin_api: "../../docs/whole-admin-api.md",
    grants: "../../docs/token-login.md",
    browser_login: "../../docs/browser-login.md",
    configuration: "../../docs/configuration.md",
    deployment: "../../docs/deployment.md",
    layers: "../../docs/layers.md",
    replicas: "../../docs/replicas.md",
    revocation: "../../docs/revocation.md",
    roles: "../../docs/roles.md",
    testing: "../../docs/testing.md",
}
