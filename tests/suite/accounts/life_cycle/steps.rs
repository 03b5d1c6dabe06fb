//! What the holder, the owner and an operator do, and what each of them must get.

use tower_keycloak::accounts::Status;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak_tests::eventually;

use super::script::{Action, Fault, Step, Token};
use super::*;
use crate::accounts::new_owner::next_second;
use crate::token_routes::with_refresh_token;

/// The replica that a step runs on.
struct Replica {
    accounts: Accounts,
    app: Router,
    /// No fault is waiting to strike.
    is_sound: bool,
}

impl Run<'_> {
    pub async fn take(&mut self, step: Step) {
        self.history += &format!("\n{step:?}");
        let accounts = self.replicas[step.replica].clone();
        let on = &Replica {
            app: router(&accounts),
            accounts,
            is_sound: step.fault.is_none(),
        };
        match step.fault {
            Some(Fault::Crash(calls)) => self.faults.arm(calls, true),
            Some(Fault::LostAnswer(calls)) => self.faults.arm(calls, false),
            None => {}
        }
        match step.action {
            Action::HolderLogsIn(place) => self.holder_logs_in(on, place).await,
            Action::HolderRefreshes(place) => self.holder_refreshes(on, place).await,
            Action::HolderEdits(token, field) => {
                (self.edit(on, self.holders(token), field, "holder")).await;
            }
            Action::HolderChangesAddress(token) => self.holder_changes_address(on, token).await,
            Action::HolderChangesPassword => self.holder_changes_password().await,
            Action::OwnerLogsIn(place) => self.owner_logs_in(on, place).await,
            Action::OwnerEdits(field) => {
                (self.edit(on, self.owners_token.clone(), field, "owner")).await;
            }
            Action::OwnerResets => self.owner_resets(on).await,
            Action::SetBlocked(is_blocked) => {
                let status = [Status::Active, Status::Blocked][usize::from(is_blocked)];
                on.accounts.set_status(self.row.id, status).await.unwrap();
                self.is_blocked = is_blocked;
            }
            Action::DisableForAWhile => self.disable_for_a_while(on).await,
            Action::Approve => self.approve(on).await,
            Action::Migrate => drop(on.accounts.migration().run(|_, _| {}).await),
            Action::Sync => drop(on.accounts.sync_all(|_, _| {}).await),
            Action::Restart => self.restart(),
        }
        if self.faults.heal() {
            self.restart();
        }
    }

    /// It grows with each step.
    fn time(&self) -> usize {
        self.history.len()
    }

    fn holders(&self, token: Token) -> Option<String> {
        match token {
            Token::Legacy => Some(legacy_token(&self.row)),
            Token::OfLastLogin => Some(self.sessions.last()?.1.access_token.clone()),
        }
    }

    async fn log_in(&self, on: &Replica, place: Place, password: &str) -> Option<Tokens> {
        let realm = &self.world.realm;
        let answer = match place {
            Place::Service => login(&self.email, password).to(&on.app).await,
            Place::Keycloak => realm.try_login("spa", &self.email, password).await,
        };
        (answer.status == 200).then(|| answer.parse())
    }

    async fn holder_logs_in(&mut self, on: &Replica, place: Place) {
        let tokens = self.log_in(on, place, &self.holders_password).await;
        let is_holders = self.apart.is_none() && self.owners_password.is_none();
        let may_enter = is_holders && !(self.is_blocked && place == Place::Service);
        self.ensure(tokens.is_none() || may_enter, "the holder is kept out");
        if may_enter && place == Place::Service && on.is_sound {
            self.ensure(tokens.is_some(), "the holder is not stranded");
        }
        self.sessions.extend(tokens.map(|tokens| (place, tokens)));
    }

    /// The service can refresh only the sessions of its own client.
    async fn holder_refreshes(&mut self, on: &Replica, place: Place) {
        let Some((opened_at, mut tokens)) = self.sessions.pop() else {
            return;
        };
        let (client, token) = (opened_at.client(), &tokens.refresh_token);
        let is_through_service = [place, opened_at] == [Place::Service; 2];
        let answer = match is_through_service {
            true => with_refresh_token("/refresh", token).to(&on.app).await,
            false => self.world.realm.refresh(client, token).await,
        };
        if answer.status == 200 {
            tokens = answer.parse();
            if self.has_lost_account() && on.is_sound {
                self.ensure(!is_through_service, "a refresh shows the owner's reset");
                let status = id_for(&on.app, &tokens.access_token).await.status;
                self.ensure(status != 200, "a new token shows the owner's reset");
            }
        }
        self.sessions.push((opened_at, tokens));
    }

    /// Only the tries that must fail are made, so the address never changes.
    async fn holder_changes_address(&self, on: &Replica, token: Token) {
        let must_fail = matches!(token, Token::Legacy) || self.has_lost_account();
        if let Some(token) = self.holders(token).filter(|_| must_fail)
            && let Ok(user) = on.accounts.verify(Credential::bearer(&token)).await
        {
            let change = [("email", format!("other-{}", self.email))];
            let changed = on.accounts.update_own_profile(&user, change).await;
            self.ensure(changed.is_err(), "the holder cannot change the address");
        }
    }

    /// As in Keycloak's account console.
    async fn holder_changes_password(&mut self) {
        if self.holders_password_opens_user().await {
            let user = self.world.user(&self.email).await.unwrap();
            self.holders_password = format!("holder's password {}", self.time());
            let users = self.world.admin.users();
            let changed = users.set_password(&user.id, &self.holders_password).await;
            changed.unwrap();
        }
    }

    async fn owner_logs_in(&mut self, on: &Replica, place: Place) {
        let Some(password) = &self.owners_password else {
            return;
        };
        let tokens = self.log_in(on, place, password).await;
        self.owners_token = tokens.map(|tokens| tokens.access_token);
        let is_served = match &self.owners_token {
            Some(token) => id_for(&on.app, token).await.status == 200,
            None => false,
        };
        let is_verified = self.world.user(&self.email).await.unwrap().email_verified;
        if is_verified && !self.is_blocked && on.is_sound {
            self.ensure(is_served, "the owner is not locked out");
            self.is_reset_known = true;
        }
    }

    async fn owner_resets(&mut self, on: &Replica) {
        if self.world.user(&self.email).await.is_none() {
            if self.is_blocked {
                return;
            }
            let reset = Call::post("/reset-password").json(json!({"email": self.email}));
            reset.to(&on.app).await.expect(200);
            eventually("the row has a user", async || {
                self.stored_row().await.link.is_some()
            })
            .await;
        }
        // A session from the very second of the reset can pass for the owner's.
        if !self.sessions.is_empty() {
            next_second().await;
        }
        let password = format!("owner's password {}", self.time());
        self.world.follow_reset(&self.email, &password).await;
        self.owners_password = Some(password);
        // Both sides have now verified the address.
        self.apart.take_if(|_| self.row.email_verified);
    }

    async fn edit(&mut self, on: &Replica, token: Option<String>, field: &'static str, by: &str) {
        let Some(token) = token else {
            return;
        };
        let value = format!("{by} {}", self.time());
        let answer = edit(&on.app, &token, field, &value).await;
        if answer.status == 200 {
            self.confirmed.insert((answer.text, field), value);
        } else if answer.status >= 500 {
            self.ensure(!on.is_sound, "only a fault makes an edit fail");
            self.unanswered.push(value);
        }
    }

    async fn disable_for_a_while(&self, on: &Replica) {
        let Some(link) = self.stored_row().await.link else {
            return;
        };
        let set_enabled = async |is_enabled| {
            let (users, update) = (self.world.admin.users(), UserUpdate::new());
            let update = update.enabled(is_enabled);
            users.update(&link.subject, &update).await.unwrap();
        };
        set_enabled(false).await;
        let status = id_for(&on.app, &legacy_token(&self.row)).await.status;
        self.ensure(status == 401, "a disabled user's legacy token is refused");
        set_enabled(true).await;
    }

    async fn approve(&mut self, on: &Replica) {
        if self.holder == Holder::Stranger {
            return;
        }
        if let Err(refusal) = on.accounts.conflicts().approve(self.row.id).await {
            let has_none = refusal.status() == 404 && self.apart.is_none();
            return self.ensure(has_none, "each conflict can be approved");
        }
        self.apart = None;
        // What the owner wrote in an interim account is the newer.
        let id = self.row.id.to_string();
        for ((other, field), confirmed) in self.confirmed.clone() {
            if other != id {
                self.confirmed.remove(&(other, field));
                self.confirmed.insert((id.clone(), field), confirmed);
            }
        }
    }
}
