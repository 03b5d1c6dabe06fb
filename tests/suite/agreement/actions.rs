//! All that an administrator or a user can do to a token, short of waiting.

use serde_json::{Value, json};
use tower_keycloak_tests::{Call, Version};

use super::random::{Held, Round};
use super::world::{CLIENTS, USERS, claim, client, groups_mapper, now, organization, user};

pub const ACTIONS: &[&str] = &[
    "user: disable",
    "user: edit",
    "user: delete",
    "user: log out",
    "user: reset the password",
    "user: overwrite by import",
    "user: withdraw a consent",
    "user: end a session",
    "holder: grant a role",
    "holder: grant a role",
    "holder: take a role",
    "holder: take a role",
    "group: join",
    "group: leave",
    "group: rename",
    "group: move to the top",
    "group: move into another",
    "group: delete",
    "group: overwrite by import",
    "role: rename",
    "role: add a composite",
    "role: remove a composite",
    "role: delete",
    "role: overwrite by import",
    "client: disable",
    "client: rename",
    "client: set not-before",
    "client: limit the scope",
    "client: add a scope mapping",
    "client: remove a scope mapping",
    "client: unlink a client scope",
    "client: delete",
    "client: overwrite by import",
    "scope: add a scope mapping",
    "scope: rename",
    "mapper: edit",
    "mapper: delete",
    "organization: add a member",
    "organization: remove a member",
    "organization: disable",
    "organization: delete",
    "realm: switch organizations off",
    "realm: set not-before",
    "realm: log everyone out",
    "realm: disable",
    "realm: replace the key",
    "own: refresh",
    "own: exchange",
    "own: log out",
    "own: log out in the browser",
    "own: revoke the refresh token",
    "own: revoke the access token",
    "own: use a code twice",
    "own: withdraw a consent",
    "own: sign a device out",
];

fn text(item: &Value, field: &str) -> String {
    item[field].as_str().unwrap_or_default().into()
}

impl Round {
    pub async fn call(&mut self, method: &str, path: &str, body: Option<Value>) -> Option<()> {
        let shown = body.as_ref().map(Value::to_string).unwrap_or_default();
        let status = self.world.realm.admin(method, path, body).await.status;
        (self.history).push(format!("{method} {path} {shown:.160} -> {status}"));
        (status < 300).then_some(())
    }

    /// Changes one field, and has a later step change it back.
    async fn set(&mut self, path: &str, field: &str, value: Value) -> Option<()> {
        let before = match path {
            // These take a part of themselves.
            "" => json!({field: self.world.get(path).await[field]}),
            _ if path.starts_with("/clients") && !path.contains("/protocol-mappers") => {
                json!({field: self.world.get(path).await[field]})
            }
            _ => self.world.get(path).await,
        };
        let mut after = before.clone();
        after[field] = value;
        self.undo.push(("PUT", path.into(), Some(before)));
        self.call("PUT", path, Some(after)).await
    }

    /// Deletes something, and has a later step make it again.
    async fn delete(&mut self, path: &str, list: &str, again: Value) -> Option<()> {
        self.undo.push(("POST", list.into(), Some(again)));
        self.call("DELETE", path, None).await
    }

    async fn overwrite(&mut self, kind: &str, items: Value) -> Option<()> {
        let import = json!({"ifResourceExists": "OVERWRITE", kind: items});
        self.call("POST", "/partialImport", Some(import)).await
    }

    async fn one_of(&mut self, list: &str, is_fit: impl Fn(&Value) -> bool) -> Option<Value> {
        let mut items = self.world.get(list).await.as_array()?.clone();
        items.retain(is_fit);
        // Keycloak's order may follow its random ids.
        items.sort_by_key(|item| ["name", "username", "clientId"].map(|field| text(item, field)));
        self.dice.pick(&items)
    }

    /// An item of the list, and its path.
    async fn any(&mut self, list: &str) -> Option<(Value, String)> {
        let is_ours = |item: &Value| match list {
            "/clients" => CLIENTS.contains(&&*text(item, "clientId")),
            "/client-scopes" => text(item, "name").starts_with("teams"),
            _ => true,
        };
        let item = self.one_of(list, is_ours).await?;
        let path = format!("{list}/{}", text(&item, "id"));
        Some((item, path))
    }

    async fn any_group(&mut self) -> Option<(Value, String)> {
        let (top, path) = self.any("/groups").await?;
        let child = self.one_of(&format!("{path}/children"), |_| true).await;
        let group = child.filter(|_| self.dice.below(3) > 0).unwrap_or(top);
        let path = format!("/groups/{}", text(&group, "id"));
        Some((group, path))
    }

    /// Of the realm or of a client, with the end of the path under which it is mapped.
    async fn any_role(&mut self) -> Option<(Value, String)> {
        let (list, mapped_under) = match self.dice.pick(&["", "", "api", "cli"])? {
            "" => ("/roles".into(), "realm".into()),
            owner => {
                let owner = self.one_of("/clients", |item| item["clientId"] == owner);
                let id = text(&owner.await?, "id");
                (format!("/clients/{id}/roles"), format!("clients/{id}"))
            }
        };
        let is_ours = |role: &Value| !text(role, "name").starts_with("default-roles");
        Some((self.one_of(&list, is_ours).await?, mapped_under))
    }

    fn any_token(&mut self, is_fit: impl Fn(&Held) -> bool) -> Option<Held> {
        let active = self
            .held
            .iter()
            .filter(|held| held.is_active && is_fit(held));
        self.dice.pick(&active.cloned().collect::<Vec<_>>())
    }

    /// `None` if there was nothing to act on, or Keycloak refused.
    pub async fn act(&mut self, action: &str) -> Option<()> {
        match action.split_once(": ")? {
            ("user", action) => self.on_user(action).await,
            ("holder", action) => self.on_holder(action).await,
            ("group", action) => self.on_group(action).await,
            ("role", action) => self.on_role(action).await,
            ("client", action) => self.on_client(action).await,
            ("scope" | "mapper", action) => self.on_scope(action).await,
            ("organization", action) => self.on_organization(action).await,
            ("realm", action) => self.on_realm(action).await,
            (_, action) => self.as_user(action).await,
        }
    }

    async fn on_user(&mut self, action: &str) -> Option<()> {
        let (found, path) = self.any("/users").await?;
        let mut again = user(&text(&found, "username"));
        match action {
            "disable" => self.set(&path, "enabled", json!(false)).await,
            "edit" => self.set(&path, "firstName", json!("Edited")).await,
            "delete" => self.delete(&path, "/users", again).await,
            "log out" => self.call("POST", &format!("{path}/logout"), None).await,
            "reset the password" => {
                let password = Some(again["credentials"][0].take());
                self.call("PUT", &format!("{path}/reset-password"), password)
                    .await
            }
            "overwrite by import" => self.overwrite("users", json!([again])).await,
            "withdraw a consent" => {
                let held = self.any_token(has_consent)?;
                let user = self.one_of("/users", |user| user["username"] == held.user);
                let (id, client) = (text(&user.await?, "id"), claim(&held.tokens, "azp"));
                self.call("DELETE", &format!("/users/{id}/consents/{client}"), None)
                    .await
            }
            _ => {
                let tokens = self
                    .any_token(|held| !held.tokens.refresh_token.is_empty())?
                    .tokens;
                let is_offline = claim(&tokens, "scope").contains("offline_access");
                let path = format!("/sessions/{}?isOffline={is_offline}", claim(&tokens, "sid"));
                self.call("DELETE", &path, None).await
            }
        }
    }

    async fn on_holder(&mut self, action: &str) -> Option<()> {
        let holder = match self.dice.below(5) {
            0 | 1 => self.any_group().await?.1,
            2 => {
                let account = self
                    .world
                    .get("/users?username=service-account-service")
                    .await;
                format!("/users/{}", text(&account[0], "id"))
            }
            _ => self.any("/users").await?.1,
        };
        let (role, under) = self.any_role().await?;
        let path = format!("{holder}/role-mappings/{under}");
        if action == "grant a role" {
            return self.call("POST", &path, Some(json!([role]))).await;
        }
        let held = self.one_of(&path, |_| true).await.unwrap_or(role);
        self.call("DELETE", &path, Some(json!([held]))).await
    }

    async fn on_group(&mut self, action: &str) -> Option<()> {
        let (group, path) = self.any_group().await?;
        let named = json!({"id": group["id"], "name": group["name"]});
        match action {
            "join" => {
                let user = self.any("/users").await?.1;
                self.call("PUT", &format!("{user}{path}"), None).await
            }
            "leave" => {
                let member = self.one_of(&format!("{path}/members"), |_| true).await?;
                self.call(
                    "DELETE",
                    &format!("/users/{}{path}", text(&member, "id")),
                    None,
                )
                .await
            }
            "rename" => {
                self.set(&path, "name", json!(text(&group, "name") + "-2"))
                    .await
            }
            "move to the top" => self.call("POST", "/groups", Some(named)).await,
            "move into another" => {
                let is_apart = |top: &Value| !text(&group, "path").starts_with(&text(top, "path"));
                let parent = text(&self.one_of("/groups", is_apart).await?, "id");
                self.call("POST", &format!("/groups/{parent}/children"), Some(named))
                    .await
            }
            "delete" => {
                self.delete(&path, "/groups", json!({"name": group["name"]}))
                    .await
            }
            _ => {
                let top = self.any("/groups").await?.0;
                self.overwrite(
                    "groups",
                    json!([{"name": top["name"], "path": top["path"]}]),
                )
                .await
            }
        }
    }

    async fn on_role(&mut self, action: &str) -> Option<()> {
        let (role, under) = self.any_role().await?;
        let list = match &*under {
            "realm" => "/roles".into(),
            client => format!("/{client}/roles"),
        };
        let (name, by_id) = (
            text(&role, "name"),
            format!("/roles-by-id/{}", text(&role, "id")),
        );
        let path = self.dice.pick(&[format!("{list}/{name}"), by_id])?;
        match action {
            "rename" => {
                self.call("PUT", &path, Some(json!({"name": name + "-2"})))
                    .await
            }
            "add a composite" => {
                let part = self.any_role().await?.0;
                self.call("POST", &format!("{path}/composites"), Some(json!([part])))
                    .await
            }
            "remove a composite" => {
                let whole = self
                    .one_of("/roles", |role| role["composite"] == true)
                    .await?;
                let parts = format!("/roles-by-id/{}/composites", text(&whole, "id"));
                let part = self.one_of(&parts, |_| true).await?;
                self.call("DELETE", &parts, Some(json!([part]))).await
            }
            "delete" => self.delete(&path, &list, json!({"name": name})).await,
            _ => {
                self.overwrite("roles", json!({"realm": [{"name": "member"}]}))
                    .await
            }
        }
    }

    async fn on_client(&mut self, action: &str) -> Option<()> {
        let (found, path) = self.any("/clients").await?;
        let name = text(&found, "clientId");
        match action {
            "disable" => self.set(&path, "enabled", json!(false)).await,
            "rename" => self.set(&path, "clientId", json!(name + "-2")).await,
            "set not-before" => self.set(&path, "notBefore", json!(now())).await,
            "limit the scope" => {
                self.set(&path, "fullScopeAllowed", json!(name == "scoped"))
                    .await
            }
            "add a scope mapping" | "remove a scope mapping" => {
                let scoped = self
                    .one_of("/clients", |item| item["clientId"] == "scoped")
                    .await?;
                let path = format!("/clients/{}/scope-mappings", text(&scoped, "id"));
                if action.starts_with("add") {
                    let (role, under) = self.any_role().await?;
                    return self
                        .call("POST", &format!("{path}/{under}"), Some(json!([role])))
                        .await;
                }
                let role = self.one_of(&format!("{path}/realm"), |_| true).await?;
                self.call("DELETE", &format!("{path}/realm"), Some(json!([role])))
                    .await
            }
            "unlink a client scope" => {
                let list = format!("{path}/default-client-scopes");
                let grants = |scope: &Value| ["roles", "teams"].contains(&&*text(scope, "name"));
                let link = format!("{list}/{}", text(&self.one_of(&list, grants).await?, "id"));
                self.undo.push(("PUT", link.clone(), None));
                self.call("DELETE", &link, None).await
            }
            "delete" => self.delete(&path, "/clients", client(&name)).await,
            _ => self.overwrite("clients", json!([client(&name)])).await,
        }
    }

    async fn on_scope(&mut self, action: &str) -> Option<()> {
        let (scope, path) = self.any("/client-scopes").await?;
        let owner = match self.dice.below(2) {
            0 => path.clone(),
            _ => {
                let client = self
                    .one_of("/clients", |item| item["clientId"] == "cli")
                    .await?;
                format!("/clients/{}", text(&client, "id"))
            }
        };
        let mappers = format!("{owner}/protocol-mappers/models");
        let mapper = self.one_of(&mappers, |mapper| {
            mapper["config"]["claim.name"] == "groups"
        });
        let mapper = mapper
            .await
            .map(|found| format!("{mappers}/{}", text(&found, "id")));
        match action {
            // The scope then applies only to those who have the role.
            "add a scope mapping" => {
                let (role, under) = self.any_role().await?;
                let (path, roles) = (
                    format!("{path}/scope-mappings/{under}"),
                    Some(json!([role])),
                );
                self.undo.push(("DELETE", path.clone(), roles.clone()));
                self.call("POST", &path, roles).await
            }
            "rename" => {
                self.set(&path, "name", json!(text(&scope, "name") + "-2"))
                    .await
            }
            "edit" => {
                let mut config = groups_mapper()["config"].take();
                config["full.path"] = json!("false");
                self.set(&mapper?, "config", config).await
            }
            _ => self.delete(&mapper?, &mappers, groups_mapper()).await,
        }
    }

    async fn on_organization(&mut self, action: &str) -> Option<()> {
        let (found, path) = self.any("/organizations").await?;
        let members = format!("{path}/members");
        match action {
            "add a member" => {
                let id = self.any("/users").await?.0["id"].take();
                self.call("POST", &members, Some(id)).await
            }
            "remove a member" => {
                let (member, path) = self.any(&members).await?;
                self.delete(&path, &members, member["id"].clone()).await
            }
            "disable" => self.set(&path, "enabled", json!(false)).await,
            _ => {
                self.delete(
                    &path,
                    "/organizations",
                    organization(&text(&found, "alias")),
                )
                .await
            }
        }
    }

    async fn on_realm(&mut self, action: &str) -> Option<()> {
        match action {
            "switch organizations off" => self.set("", "organizationsEnabled", json!(false)).await,
            "set not-before" => self.set("", "notBefore", json!(now())).await,
            "log everyone out" => self.call("POST", "/logout-all", None).await,
            "disable" => self.set("", "enabled", json!(false)).await,
            _ => {
                let list = "/components?type=org.keycloak.keys.KeyProvider";
                let old = self
                    .one_of(list, |key| key["providerId"] == "rsa-generated")
                    .await?;
                self.world.realm.rotate_key().await;
                self.call("DELETE", &format!("/components/{}", text(&old, "id")), None)
                    .await
            }
        }
    }

    async fn as_user(&mut self, action: &str) -> Option<()> {
        let Held { user, tokens, .. } = self.any_token(|held| match action {
            "exchange" => claim(&held.tokens, "azp") == "web",
            "withdraw a consent" => has_consent(held),
            _ => !held.tokens.refresh_token.is_empty(),
        })?;
        let client = claim(&tokens, "azp");
        self.history
            .push(format!("{user}'s {} for {client}", claim(&tokens, "jti")));
        let post = async |endpoint, field, token| {
            let answer = self
                .world
                .realm
                .post(endpoint, &client, &[(field, token)])
                .await;
            (answer.status < 300).then_some(())
        };
        let newer = match action {
            "log out" => return post("logout", "refresh_token", &tokens.refresh_token).await,
            "revoke the refresh token" => {
                return post("revoke", "token", &tokens.refresh_token).await;
            }
            "revoke the access token" => {
                return post("revoke", "token", &tokens.access_token).await;
            }
            "log out in the browser" => {
                return self.world.browser_logout(user, &tokens).await.then_some(());
            }
            "withdraw a consent" => {
                return self
                    .in_account(user, &format!("applications/{client}/consent"))
                    .await;
            }
            // Keycloak 26.4 stores no event of it.
            "sign a device out" if self.world.realm.keycloak.version == Version::V26_4 => None,
            "sign a device out" => {
                return self
                    .in_account(user, &format!("sessions/{}", claim(&tokens, "sid")))
                    .await;
            }
            "use a code twice" => {
                let (user, client) = (self.dice.pick(&USERS)?, self.dice.pick(&CLIENTS)?);
                let code = self.browser_code(client, user, "openid").await?;
                let first = self.world.redeem(client, &code).await?;
                self.world.agreed(&first.access_token).await;
                self.hold(user, first);
                return self
                    .world
                    .redeem(client, &code)
                    .await
                    .is_none()
                    .then_some(());
            }
            "exchange" => {
                let form = [
                    ("subject_token", &*tokens.access_token),
                    (
                        "subject_token_type",
                        "urn:ietf:params:oauth:token-type:access_token",
                    ),
                ];
                let kind = "urn:ietf:params:oauth:grant-type:token-exchange";
                self.world.grant("service", kind, &form).await
            }
            _ => {
                // Using it again would end the session, of which Keycloak stores no event by default.
                let spent = self
                    .held
                    .iter_mut()
                    .find(|held| held.tokens.access_token == tokens.access_token);
                spent?.tokens.refresh_token.clear();
                self.world.refresh(&tokens).await
            }
        };
        self.hold(user, newer?);
        Some(())
    }

    /// A `DELETE` in the account console's API.
    async fn in_account(&mut self, user: &str, path: &str) -> Option<()> {
        let own = self.world.password_login("web", user, "openid").await?;
        let call = Call::new(
            "DELETE",
            format!("{}/account/{path}", self.world.realm.issuer),
        );
        let call = call
            .bearer(&own.access_token)
            .header("accept", "application/json");
        (call.send().await.status < 300).then_some(())
    }
}

fn has_consent(held: &Held) -> bool {
    claim(&held.tokens, "azp") == "consenting"
        || claim(&held.tokens, "scope").contains("offline_access")
}
