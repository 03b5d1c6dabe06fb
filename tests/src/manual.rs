//! Compiles and runs the Rust in the README and the manual.

macro_rules! pages {
    ($($name:ident: $path:literal,)+) => { $( #[doc = include_str!($path)] mod $name {} )+ };
}

pages! {
    readme: "../../README.md",
    guide_tutorial: "../../docs/guides/tutorial.md",
    guide_role_enum: "../../docs/guides/role-enum.md",
    guide_groups: "../../docs/guides/groups.md",
    guide_organizations: "../../docs/guides/organizations.md",
    guide_custom_claim: "../../docs/guides/custom-claim.md",
    guide_single_page_app: "../../docs/guides/single-page-app.md",
    guide_calling_another_service: "../../docs/guides/calling-another-service.md",
    guide_behind_a_proxy: "../../docs/guides/behind-a-proxy.md",
    guide_testing_handlers: "../../docs/guides/testing-handlers.md",
    guide_admin_tasks: "../../docs/guides/admin-tasks.md",
    guide_from_axum_keycloak_auth: "../../docs/guides/from-axum-keycloak-auth.md",
    guide_from_the_keycloak_crate: "../../docs/guides/from-the-keycloak-crate.md",
    accounts: "../../docs/accounts.md",
    own_users_table: "../../docs/own-users-table.md",
    organizations: "../../docs/organizations.md",
    permissions: "../../docs/permissions.md",
    production: "../../docs/guides/production.md",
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
