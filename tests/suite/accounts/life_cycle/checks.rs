//! What must hold after each step. Nothing here lets the service notice a reset that it has missed.

use tower_keycloak::accounts::Selection;

use super::script::FIELDS;
use super::*;

impl Run<'_> {
    pub async fn check(&self) {
        self.check_ways_in().await;
        self.check_user_apart().await;
        self.check_confirmed_changes().await;
        self.check_deliveries().await;
    }

    pub async fn finish(&self) {
        self.replicas[0].sync_all(|_, _| {}).await.unwrap();
        let owing = self.store.page(Selection::NeedingSync, None, 1).await;
        self.ensure(owing.unwrap().is_empty(), "a sync delivers everything");
        self.check().await;
    }

    pub async fn holders_password_opens_user(&self) -> bool {
        let (realm, password) = (&self.world.realm, &self.holders_password);
        realm.try_login("spa", &self.email, password).await.status == 200
    }

    async fn check_ways_in(&self) {
        let app = router(&self.replicas[0]);
        let opens_row = async |token: &str| id_for(&app, token).await.status == 200;
        let is_linked = self.stored_row().await.link.is_some();
        if self.is_blocked || is_linked && self.has_lost_account() {
            let is_open = opens_row(&legacy_token(&self.row)).await;
            self.ensure(!is_open, "the legacy token is refused");
        }
        if self.apart.is_some() || self.owners_password.is_some() {
            let is_open = self.holders_password_opens_user().await;
            self.ensure(!is_open, "Keycloak refuses the holder's password");
        }
        if self.has_lost_account() && self.is_reset_known {
            for (place, tokens) in &self.sessions {
                let realm = &self.world.realm;
                let refreshed = realm.refresh(place.client(), &tokens.refresh_token).await;
                self.ensure(refreshed.status == 400, "the holder's sessions have ended");
                let is_open = opens_row(&tokens.access_token).await;
                self.ensure(!is_open, "the holder's access tokens are refused");
            }
        }
    }

    async fn check_user_apart(&self) {
        let Some(before) = &self.apart else {
            return;
        };
        let is_linked = self.stored_row().await.link.is_some();
        self.ensure(!is_linked, "the row does not get a user who exists apart");
        let user = self.world.admin.users().get(&before.id).await.unwrap();
        let is_unchanged = (&user.email, &user.first_name) == (&before.email, &before.first_name)
            && !json!(user.attributes).to_string().contains("holder");
        self.ensure(is_unchanged, "the holder does not change that user");
    }

    async fn check_confirmed_changes(&self) {
        let time_of = |value: &str| value.rsplit(' ').next().unwrap().parse::<usize>().unwrap();
        for ((id, field), confirmed) in &self.confirmed {
            let row = self.replicas[0].get(id.parse().unwrap()).await.unwrap();
            let value = row.field(field).unwrap_or_default();
            // A request that died may have been stored. Nothing older may come back.
            let is_later = self.unanswered.iter().any(|own| own == value)
                && time_of(value) > time_of(confirmed);
            let rule = format!("{field} stays {confirmed:?}, but it is {value:?}");
            self.ensure(value == confirmed || is_later, &rule);
        }
    }

    async fn check_deliveries(&self) {
        for row in self.store.page(Selection::All, None, 10).await.unwrap() {
            if let Some(link) = row.link.as_ref().filter(|_| !row.needs_sync) {
                let user = self.world.admin.users().get(&link.subject).await.unwrap();
                let is_delivered = |name: &&str| user.attribute(name) == row.field(name);
                let rule = "Keycloak has each change, or the row still owes it";
                self.ensure(FIELDS.iter().all(is_delivered), rule);
            }
        }
    }
}
