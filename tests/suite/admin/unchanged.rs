//! An update changes nothing that it does not name, in a realm where little is stock.

use std::collections::BTreeSet;

use tower_keycloak::admin::{
    FederatedIdentity, GroupUpdate, IfExists, NewInvitation, NewOrganization, OrganizationUpdate,
    ProtocolMapper, ScopeAssignment,
};

use super::profile::change_profile;
use super::*;

on_real_keycloak!(
    each_write_changes_only_what_it_names,
    a_client_policy_fills_in_nothing_that_is_set
);

fn far_from_stock(realm: &mut Value, smtp: Value) {
    let merge = |into: &mut Value, more: Value| {
        into.as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone())
    };
    merge(
        realm,
        json!({
            "displayName": "Odd", "organizationsEnabled": true, "editUsernameAllowed": true, "smtpServer": smtp,
            "internationalizationEnabled": true, "supportedLocales": ["en", "de"], "defaultLocale": "de",
            "bruteForceProtected": true, "rememberMe": true, "revokeRefreshToken": true, "accessTokenLifespan": 777,
            "oauth2DeviceCodeLifespan": 77, "oauth2DevicePollingInterval": 9, "otpPolicyType": "totp", "otpPolicyDigits": 8,
            "webAuthnPolicyRpEntityName": "Odd", "webAuthnPolicyCreateTimeout": 44,
            "attributes": {"cibaExpiresIn": "99", "cibaInterval": "7", "parRequestUriLifespan": "33", "own": "x"},
            "clientPolicies": {"policies": [{"name": "own", "enabled": false, "conditions": [], "profiles": []}]},
            "identityProviders": [{"alias": "partner", "providerId": "github", "config": {"clientId": "x"}}],
            "organizations": [{
                "alias": "acme", "name": "Acme", "description": "Ours", "redirectUrl": "https://acme.test/",
                "domains": [{"name": "acme.test", "verified": true}], "attributes": {"plan": ["gold"]},
                "members": [{"username": "alice"}],
            }],
        }),
    );
    merge(
        &mut realm["clients"][4],
        json!({
            "name": "Stranger", "frontchannelLogout": true, "consentRequired": true, "alwaysDisplayInConsole": true,
            "authorizationServicesEnabled": true, "fullScopeAllowed": false, "implicitFlowEnabled": true, "notBefore": 5,
            "rootUrl": "https://s.test", "redirectUris": ["https://s.test/*"], "webOrigins": [],
            "attributes": {"frontchannel.logout.url": "https://s.test/out", "pkce.code.challenge.method": "S256",
                           "backchannel.logout.session.required": "false", "backchannel.logout.revoke.offline.tokens": "true"},
        }),
    );
    merge(
        &mut realm["users"][0],
        json!({
            "requiredActions": ["CONFIGURE_TOTP"], "createdTimestamp": 1000,
            "attributes": {"locale": ["en"], "city": ["Oslo"], "tags": ["a", "b"], "users_own": ["x"], "unmanaged": ["y"]},
        }),
    );
    merge(
        &mut realm["groups"][0]["subGroups"][0],
        json!({"description": "Europe", "attributes": {"office": ["Oslo"]}, "realmRoles": ["viewer"]}),
    );
}

/// Each leaf as `path=value`. An item of a list goes by its name, so that order does not count.
fn leaves(value: &Value, path: &str, into: &mut BTreeSet<String>) {
    match value {
        Value::Object(members) => members
            .iter()
            .for_each(|(name, member)| leaves(member, &format!("{path}/{name}"), into)),
        Value::Array(items) => {
            for item in items {
                let name = ["clientId", "username", "alias", "name", "type"]
                    .into_iter()
                    .find_map(|key| item[key].as_str());
                leaves(
                    item,
                    &name.map_or(path.into(), |name| format!("{path}/{name}")),
                    into,
                );
            }
        }
        leaf => drop(into.insert(format!("{path}={leaf}"))),
    }
}

/// The realm as the server's administrator sees it.
struct Watched<'a> {
    realm: &'a Realm,
    /// What an export leaves out, by the name that it has here.
    more: Vec<(&'static str, String)>,
    before: BTreeSet<String>,
}

impl Watched<'_> {
    async fn look(&self) -> BTreeSet<String> {
        let export = "/partial-export?exportClients=true&exportGroupsAndRoles=true";
        let mut whole = self
            .realm
            .admin("POST", export, None)
            .await
            .expect(200)
            .json();
        // The profile is there as one long text, and the organizations in part.
        whole["components"]["org.keycloak.userprofile.UserProfileProvider"].take();
        whole["organizations"].take();
        for (name, path) in &self.more {
            whole[name] = self.realm.admin("GET", path, None).await.expect(200).json();
        }
        let mut all = BTreeSet::new();
        leaves(&whole, "", &mut all);
        all
    }

    /// Something has changed under each of these paths, and nowhere else.
    async fn expect(&mut self, outcome: Result<impl Sized, AdminError>, paths: &[&str]) {
        outcome.unwrap_or_else(|error| panic!("{paths:?}: {error}"));
        let now = self.look().await;
        let changes: Vec<_> = now.symmetric_difference(&self.before).collect();
        let is_under = |change: &str, path: &str| {
            change
                .strip_prefix(path)
                .is_some_and(|rest| rest.starts_with(['/', '=']))
        };
        let others: Vec<_> = changes
            .iter()
            .filter(|change| !paths.iter().any(|path| is_under(change, path)))
            .collect();
        assert!(others.is_empty(), "beside {paths:?}: {others:#?}");
        assert!(
            paths
                .iter()
                .all(|path| changes.iter().any(|change| is_under(change, path))),
            "{paths:?}: {changes:#?}"
        );
        self.before = now;
    }
}

async fn each_write_changes_only_what_it_names(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let realm = keycloak.realm_with(|realm| {
        far_from_stock(realm, sink.settings());
        give_rights(realm, "api", &["realm-admin"]);
    });
    let realm = realm.await;
    change_profile(&realm, |profile| {
        profile["unmanagedAttributePolicy"] = json!("ADMIN_VIEW");
        profile["attributes"].as_array_mut().unwrap().extend([
            json!({"name": "city", "displayName": "City", "permissions": {"view": ["user"], "edit": ["admin"]}, "validations": {"length": {"max": 9}}}),
            json!({"name": "tags", "multivalued": true, "permissions": {"edit": ["admin"]}, "selector": {"scopes": ["phone"]}}),
            json!({"name": "users_own", "permissions": {"view": ["admin"], "edit": ["user"]}, "required": {}, "defaultValue": "d"}),
        ]);
    })
    .await;
    let admin = AdminClient::new(&realm.config("api")).unwrap();
    let (alice, bob) = (id_of(&admin, "alice").await, id_of(&admin, "bob").await);
    let acme = admin
        .organizations()
        .find("acme")
        .await
        .unwrap()
        .unwrap()
        .id;
    let stranger = admin.clients().find("stranger").await.unwrap().unwrap().id;
    let mut watched = Watched {
        realm: &realm,
        more: vec![
            ("alice", format!("/users/{alice}")),
            ("credentials", format!("/users/{alice}/credentials")),
            ("her_roles", format!("/users/{alice}/role-mappings")),
            ("her_groups", format!("/users/{alice}/groups")),
            ("profile", "/users/profile".into()),
            ("orgs", "/organizations?briefRepresentation=false".into()),
            ("members", format!("/organizations/{acme}/members/count")),
            ("secret", format!("/clients/{stranger}/client-secret")),
        ],
        before: BTreeSet::new(),
    };
    watched.before = watched.look().await;

    Box::pin(writes_to_sessions(&mut watched, &admin, &bob)).await;
    Box::pin(writes_to_users(&mut watched, &admin, &alice)).await;
    Box::pin(writes_to_groups_and_roles(&mut watched, &admin, &alice)).await;
    Box::pin(writes_to_clients(&mut watched, &admin)).await;
    Box::pin(writes_to_organizations(&mut watched, &admin, &acme, &bob)).await;

    let import = json!({"roles": {"realm": [{"name": "imported"}]}}).to_string();
    let imported = admin
        .realms()
        .import_into(&realm.name, &import, IfExists::Fail)
        .await;
    watched.expect(imported, &["/roles/realm/imported"]).await;
    // A disabled realm gives its own clients no token.
    let master = AdminClient::as_user(&realm.config("api"), "master", "admin", "admin").unwrap();
    watched
        .expect(master.realms().disable(&realm.name).await, &["/enabled"])
        .await;
    watched
        .expect(master.realms().enable(&realm.name).await, &["/enabled"])
        .await;
}

async fn writes_to_sessions(watched: &mut Watched<'_>, admin: &AdminClient, bob: &str) {
    let (realm, users) = (watched.realm, admin.users());
    admin
        .realm_roles()
        .grant(Holder::User(bob), ["offline_access"])
        .await
        .unwrap();
    let log_in = async |scope| {
        let form = [
            ("grant_type", "password"),
            ("username", "bob"),
            ("password", "bob-password"),
            ("scope", scope),
        ];
        realm
            .post("token", "unmapped", &form)
            .await
            .expect(200)
            .string("session_state")
    };
    let online = log_in("openid").await;
    let [offline, _] = [
        log_in("offline_access").await,
        log_in("offline_access").await,
    ];
    watched.before = watched.look().await;
    watched.expect(users.end_session(&online).await, &[]).await;
    watched
        .expect(users.end_offline_session(&offline).await, &[])
        .await;
    watched
        .expect(users.revoke_consent(bob, "unmapped").await, &[])
        .await;
}

async fn writes_to_users(watched: &mut Watched<'_>, admin: &AdminClient, id: &str) {
    let (users, new) = (admin.users(), UserUpdate::new);
    for (update, paths) in [
        (
            new().attribute("city", ["Bergen"]),
            &["/alice/attributes/city"][..],
        ),
        (
            new().attribute("locale", ["de"]),
            &["/alice/attributes/locale"],
        ),
        (
            new().attribute("tags", [""; 0]),
            &["/alice/attributes/tags"],
        ),
        (new().first_name("Al"), &["/alice/firstName"]),
        (new().last_name(""), &["/alice/lastName"]),
        (new().username("alicia"), &["/alice/username"]),
        (
            new().email("al@x.test"),
            &["/alice/email", "/alice/emailVerified"],
        ),
        (new().email_verified(true), &["/alice/emailVerified"]),
    ] {
        watched.expect(users.update(id, &update).await, paths).await;
    }
    watched
        .expect(users.disable(id).await, &["/alice/enabled"])
        .await;
    watched
        .expect(users.enable(id).await, &["/alice/enabled"])
        .await;
    watched
        .expect(
            users.set_temporary_password(id, "one").await,
            &["/credentials", "/alice/requiredActions"],
        )
        .await;
    watched
        .expect(
            users.set_password(id, "two").await,
            &["/credentials", "/alice/requiredActions"],
        )
        .await;
    let password = users.credentials(id).await.unwrap().remove(0).id;
    watched
        .expect(
            users.delete_credential(id, &password).await,
            &["/credentials"],
        )
        .await;
    let identity = FederatedIdentity::new("partner", "1", "al");
    watched
        .expect(
            users.link_identity(id, &identity).await,
            &["/alice/federatedIdentities"],
        )
        .await;
    watched
        .expect(
            users.unlink_identity(id, "partner").await,
            &["/alice/federatedIdentities"],
        )
        .await;
    watched
        .expect(users.logout(id).await, &["/alice/notBefore"])
        .await;

    users
        .send_action_email(id, &ActionEmail::verify_email())
        .await
        .unwrap();
    users
        .delete(
            &users
                .create(&person("a@x.test").allow_incomplete())
                .await
                .unwrap(),
        )
        .await
        .unwrap();
    watched.expect(users.unlock(id).await, &[]).await;
    let declared = admin
        .profile()
        .declare([
            ("city", EditableBy::UsersAndAdmins),
            ("zip", EditableBy::Admins),
        ])
        .await;
    watched
        .expect(
            declared,
            &[
                "/profile/attributes/city/permissions/edit",
                "/profile/attributes/zip",
            ],
        )
        .await;
}

async fn writes_to_groups_and_roles(watched: &mut Watched<'_>, admin: &AdminClient, alice: &str) {
    let groups = admin.groups();
    let eu = groups.find("/staff/eu").await.unwrap().unwrap();
    watched
        .expect(
            groups.remove_member(&eu.id, alice).await,
            &["/her_groups/eu"],
        )
        .await;
    let update = GroupUpdate::new().attribute("floor", ["3"]);
    watched
        .expect(
            groups.update(&eu.id, &update).await,
            &["/groups/staff/subGroups/eu/attributes/floor"],
        )
        .await;
    // The name and the place are in our paths, so only the way back shows that nothing was lost.
    groups.rename(&eu.id, "europe").await.unwrap();
    watched.expect(groups.rename(&eu.id, "eu").await, &[]).await;
    groups.move_to(&eu.id, None).await.unwrap();
    watched
        .expect(groups.move_to(&eu.id, eu.parent_id.as_deref()).await, &[])
        .await;
    watched
        .expect(groups.add_member(&eu.id, alice).await, &["/her_groups/eu"])
        .await;
    let new = groups.create("new").await.unwrap();
    watched
        .expect(groups.create_child(&new, "child").await, &["/groups/new"])
        .await;
    watched
        .expect(groups.delete(&new).await, &["/groups/new"])
        .await;

    for (roles, definition, mapping) in [
        (
            admin.realm_roles(),
            "/roles/realm/new",
            "/her_roles/realmMappings/new",
        ),
        (
            admin.client_roles("api"),
            "/roles/client/api/new",
            "/her_roles/clientMappings/api/mappings/new",
        ),
    ] {
        roles.create("new").await.unwrap();
        watched
            .expect(
                roles.grant(Holder::User(alice), ["new"]).await,
                &[definition, mapping],
            )
            .await;
        watched
            .expect(roles.remove(Holder::User(alice), ["new"]).await, &[mapping])
            .await;
        watched
            .expect(roles.delete("new").await, &[definition])
            .await;
    }
}

async fn writes_to_clients(watched: &mut Watched<'_>, admin: &AdminClient) {
    let (clients, scopes) = (admin.clients(), admin.client_scopes());
    watched
        .expect(
            clients
                .set_redirect_uris("stranger", ["https://b.test/*"])
                .await,
            &["/clients/stranger/redirectUris"],
        )
        .await;
    watched
        .expect(
            clients.set_redirect_uris("spa", ["https://b.test/*"]).await,
            &["/clients/spa/redirectUris"],
        )
        .await;
    watched
        .expect(
            clients.add_audience("stranger", "b").await,
            &["/clients/stranger/protocolMappers/audience-b"],
        )
        .await;
    let configured = clients
        .mappers("spa")
        .configure("groups", [("full.path", "false")])
        .await;
    watched
        .expect(
            configured,
            &["/clients/spa/protocolMappers/groups/config/full.path"],
        )
        .await;
    let configured = scopes
        .mappers("organization")
        .configure("organization", [("addOrganizationId", "true")])
        .await;
    watched
        .expect(
            configured,
            &["/clientScopes/organization/protocolMappers/organization/config/addOrganizationId"],
        )
        .await;
    watched
        .expect(
            clients.mappers("spa").remove("groups").await,
            &["/clients/spa/protocolMappers/groups"],
        )
        .await;

    scopes.create("new").await.unwrap();
    watched
        .expect(
            scopes.mappers("new").add(&ProtocolMapper::groups()).await,
            &["/clientScopes/new"],
        )
        .await;
    let lists = [
        "/clients/stranger/defaultClientScopes",
        "/clients/stranger/optionalClientScopes",
    ];
    watched
        .expect(
            scopes
                .assign("phone", "stranger", ScopeAssignment::Default)
                .await,
            &lists,
        )
        .await;
    watched
        .expect(scopes.unassign("phone", "stranger").await, &lists[..1])
        .await;
    watched
        .expect(scopes.delete("new").await, &["/clientScopes/new"])
        .await;
    watched
        .expect(
            clients.create(&NewClient::public("new")).await,
            &["/clients/new"],
        )
        .await;
    watched
        .expect(clients.delete("new").await, &["/clients/new"])
        .await;
}

async fn writes_to_organizations(
    watched: &mut Watched<'_>,
    admin: &AdminClient,
    id: &str,
    bob: &str,
) {
    let (organizations, new) = (admin.organizations(), OrganizationUpdate::new);
    watched
        .expect(organizations.add_member(id, bob).await, &["/members"])
        .await;
    watched
        .expect(organizations.remove_member(id, bob).await, &["/members"])
        .await;
    watched
        .expect(
            organizations
                .invite(id, &NewInvitation::new("b@x.test"))
                .await,
            &[],
        )
        .await;
    if watched.realm.keycloak.version == tower_keycloak_tests::Version::V26_7 {
        let invitation = async || {
            organizations
                .invitations(id)
                .into_vec()
                .await
                .unwrap()
                .remove(0)
                .id
        };
        watched
            .expect(
                organizations
                    .resend_invitation(id, &invitation().await)
                    .await,
                &[],
            )
            .await;
        watched
            .expect(
                organizations
                    .cancel_invitation(id, &invitation().await)
                    .await,
                &[],
            )
            .await;
    }
    organizations.add_member(id, bob).await.unwrap();
    watched
        .expect(organizations.dangerous_remove_member(id, bob).await, &[])
        .await;
    let brief = organizations
        .create(&NewOrganization::new("c", "C"))
        .await
        .unwrap();
    watched
        .expect(organizations.dangerous_delete(&brief).await, &[])
        .await;
    for (update, path) in [
        (new().enabled(false), "/orgs/acme/enabled"),
        (new().name("Acme Ltd"), "/orgs/acme/name"),
        (new().add_domain("b.test"), "/orgs/acme/domains/b.test"),
        (
            new().attribute("seats", ["5"]),
            "/orgs/acme/attributes/seats",
        ),
    ] {
        watched
            .expect(organizations.update(id, &update).await, &[path])
            .await;
    }
    let other = organizations
        .create(&NewOrganization::new("b", "B"))
        .await
        .unwrap();
    watched
        .expect(organizations.delete(&other).await, &[])
        .await;
}

async fn a_client_policy_fills_in_nothing_that_is_set(keycloak: Keycloak) {
    const ALGORITHM: &str = "access.token.signed.response.alg";
    let realm = keycloak.realm_with(|realm| {
        give_rights(realm, "api", &["manage-clients"]);
        realm["clients"][1]["attributes"] = json!({ALGORITHM: "ES256"});
    });
    let realm = realm.await;
    let executor = json!({"executor": "secure-signature-algorithm", "configuration": {"default-algorithm": "PS256"}});
    let policy = json!({"name": "own", "enabled": true, "profiles": ["own"], "conditions": [{"condition": "any-client", "configuration": {}}]});
    for (list, item) in [
        ("profiles", json!({"name": "own", "executors": [executor]})),
        ("policies", policy),
    ] {
        let path = format!("/client-policies/{list}");
        realm
            .admin("PUT", &path, Some(json!({list: [item]})))
            .await
            .expect(204);
    }
    let admin = AdminClient::new(&realm.config("api")).unwrap();
    admin
        .clients()
        .set_redirect_uris("spa", ["https://b.test/"])
        .await
        .unwrap();
    let client = realm
        .admin("GET", "/clients?clientId=spa", None)
        .await
        .json();
    assert_eq!(client[0]["attributes"][ALGORITHM], "ES256");
}
