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
    accounts: "../../docs/reference/accounts.md",
    own_users_table: "../../docs/reference/own-users-table.md",
    organizations: "../../docs/reference/organizations.md",
    permissions: "../../docs/reference/permissions.md",
    production: "../../docs/guides/production.md",
    protocols: "../../docs/reference/protocols.md",
    tenants: "../../docs/reference/tenants.md",
    admin: "../../docs/reference/admin.md",
    whole_admin_api: "../../docs/reference/whole-admin-api.md",
    grants: "../../docs/reference/grants-and-login-routes.md",
    browser_login: "../../docs/reference/browser-login.md",
    configuration: "../../docs/reference/configuration.md",
    deployment: "../../docs/reference/deployment.md",
    layers: "../../docs/reference/layers.md",
    replicas: "../../docs/reference/replicas.md",
    revocation: "../../docs/reference/revocation.md",
    roles: "../../docs/reference/roles.md",
    testing: "../../docs/reference/testing.md",
}
