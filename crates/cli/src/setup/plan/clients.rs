//! The settings of the API's client and of its callers.

use std::collections::BTreeSet;

use url::Url;

use super::Plan;
use crate::model::{Client, OIDC, attribute};
use crate::setup::credential::Credential;
use crate::setup::step::{Setting, Step, new_client};
use crate::switches::Switch;

impl Plan<'_> {
    pub(super) fn clients(&mut self) {
        let needs = self.needs;
        self.api();
        for (id, redirect_uris) in &needs.callers {
            self.caller(id, redirect_uris);
        }
        if let Some(id) = &needs.feature_client
            && !self.survey.clients.contains_key(id)
            && needs.clients().all(|other| other != id)
        {
            // It only holds roles, and has every flow off.
            self.settle(id, Vec::new());
        }
    }

    fn api(&mut self) {
        let (needs, id) = (self.needs, &self.needs.api);
        let existing = self.survey.clients.get(id);
        let mut client = existing.cloned().unwrap_or_else(|| new_client(id, &[]));
        let mut settings = Vec::new();
        if existing.is_none_or(|client| self.replaces_credentials(client)) {
            settings.push(Setting::Authentication(needs.credential.clone()));
        }
        if matches!(needs.credential, Credential::Assertion) && existing.is_none() {
            self.notes.push(federated(id));
        }
        if !needs.rights.is_empty() && !client.service_accounts_enabled {
            settings.push(Setting::ServiceAccount);
        }
        if let Some(login) = &needs.login {
            if !client.standard_flow_enabled {
                settings.push(Setting::StandardFlow);
            }
            // Another application may share an existing client, and know nothing of PKCE.
            let pkce = client.attribute(attribute::PKCE);
            if pkce == Some("plain") || pkce.is_none() && !client.standard_flow_enabled {
                settings.push(Setting::Pkce);
            }
            if !client.redirect_uris.contains(&login.redirect) {
                settings.push(Setting::RedirectUri(login.redirect.clone()));
            }
            let after_logout = client.attribute(attribute::POST_LOGOUT_URIS);
            if after_logout
                .unwrap_or_default()
                .split("##")
                .all(|uri| uri != login.after_logout)
            {
                settings.push(Setting::PostLogoutUri(login.after_logout.clone()));
            }
        }
        settings.extend(self.logouts(&client));

        for setting in &settings {
            setting.write_to(&mut client);
        }
        // They are somebody's choice, and most are a safeguard.
        for switch in Switch::of(&client, needs.validation) {
            self.notes
                .push(format!("{}; `setup` leaves it so", switch.sentence(id)));
        }
        self.settle(id, settings);
    }

    fn replaces_credentials(&mut self, client: &Client) -> bool {
        let (needs, id) = (self.needs, &client.client_id);
        let authenticates = needs.authenticates || needs.login.is_some() && !client.public_client;
        let fault = match &self.survey.refused {
            _ if !authenticates || !client.enabled || self.survey.is_disabled => {
                return false;
            }
            _ if client.public_client => {
                format!("{id:?} is a public client, and the service needs a confidential one")
            }
            _ if client.bearer_only => {
                format!("{id:?} is bearer-only, so the service cannot call Keycloak")
            }
            Some(refused) => {
                format!("the client {id:?} has other credentials than the service ({refused})")
            }
            None => {
                if needs.credential.is_made_by_keycloak() {
                    self.notes.push(format!("the service needs KEYCLOAK_CLIENT_SECRET; copy it from Clients > {id} > Credentials"));
                }
                return false;
            }
        };
        match needs.credential {
            Credential::Assertion => self.notes.push(format!("{fault}; {}", federated(id))),
            _ if needs.may_replace_credentials => return true,
            _ => self.obstacles.push(format!(
                "{fault}; correct the service's variables, or add --replace-credentials, \
                 which locks out whatever uses the client as it is now"
            )),
        }
        false
    }

    fn caller(&mut self, id: &str, redirect_uris: &BTreeSet<String>) {
        let existing = self.survey.clients.get(id);
        let mut settings = match existing {
            None => vec![Setting::Public, Setting::StandardFlow, Setting::Pkce],
            Some(client) if !client.standard_flow_enabled && !redirect_uris.is_empty() => {
                // The flow was off, so PKCE locks none of its users out.
                let has_pkce = client.attribute(attribute::PKCE).is_some();
                let pkce = (client.public_client && !has_pkce).then_some(Setting::Pkce);
                [Setting::StandardFlow].into_iter().chain(pkce).collect()
            }
            Some(_) => Vec::new(),
        };
        let client = existing
            .cloned()
            .unwrap_or_else(|| new_client(id, &settings));
        let new_uris = redirect_uris
            .iter()
            .filter(|uri| !client.redirect_uris.contains(uri));
        settings.extend(new_uris.cloned().map(Setting::RedirectUri));
        // A page redeems its code from the browser, which takes CORS. `+` stands for all of these.
        if client.public_client
            && !client
                .web_origins
                .iter()
                .any(|origin| origin == "+" || origin == "*")
        {
            let origins = redirect_uris
                .iter()
                .filter_map(|uri| Url::parse(uri).ok().map(|url| url.origin()));
            let origins: BTreeSet<_> = origins
                .filter(url::Origin::is_tuple)
                .map(|origin| origin.ascii_serialization())
                .collect();
            let new = origins
                .into_iter()
                .filter(|origin| !client.web_origins.contains(origin));
            settings.extend(new.map(Setting::WebOrigin));
        }
        let has_other_grant =
            client.direct_access_grants_enabled || client.service_accounts_enabled;
        if client.redirect_uris.is_empty() && redirect_uris.is_empty() && !has_other_grant {
            self.notes.push(format!(
                "{id:?} can log nobody in until it has a redirect URI; give it as --caller {id}=URI"
            ));
        }
        if self.needs.hears_callers_logouts {
            let logouts = self.logouts(&client);
            if !logouts.is_empty() {
                self.notes.push(format!(
                    "for the service to take its logout tokens, call `backchannel_logout([{id:?}])`"
                ));
            }
            settings.extend(logouts);
        }
        self.settle(id, settings);
    }

    /// Keycloak tells one URL of a client's logouts, so one that is there keeps its place.
    fn logouts(&mut self, client: &Client) -> Vec<Setting> {
        let Some(ours) = &self.needs.logout_url else {
            return Vec::new();
        };
        let backchannel = client.attribute(attribute::BACKCHANNEL_URL);
        let frontchannel = client
            .attribute("frontchannel.logout.url")
            .filter(|_| client.frontchannel_logout);
        if let Some(other) = frontchannel.or(backchannel.filter(|url| url != ours)) {
            let id = &client.client_id;
            self.notes.push(format!("the logouts of {id:?} go to {other}, and so not to {ours}; the event poller reports them all the same"));
            return Vec::new();
        }
        let settings = [
            backchannel
                .is_none()
                .then(|| Setting::BackchannelUrl(ours.clone())),
            (!client.has_on(attribute::BACKCHANNEL_SESSION)).then_some(Setting::BackchannelSession),
            client
                .frontchannel_logout
                .then_some(Setting::NoFrontChannel),
        ];
        settings.into_iter().flatten().collect()
    }

    fn settle(&mut self, id: &str, settings: Vec<Setting>) {
        let id = id.to_owned();
        match self.survey.clients.get(&id) {
            None => self.steps.push(Step::CreateClient { id, settings }),
            Some(client)
                if client
                    .protocol
                    .as_ref()
                    .is_some_and(|protocol| protocol != OIDC) =>
            {
                self.obstacles.push(format!(
                    "{id:?} is not an OpenID Connect client; choose another name"
                ));
            }
            Some(client) if !client.enabled => {
                self.obstacles.push(format!(
                    "the client {id:?} is disabled; enable it under Clients > {id}"
                ));
            }
            Some(_) if settings.is_empty() => {}
            Some(_) => self.steps.push(Step::UpdateClient { id, settings }),
        }
    }
}

fn federated(id: &str) -> String {
    format!(
        "`setup` cannot make Keycloak trust KEYCLOAK_CLIENT_ASSERTION_FILE: add an identity provider for the \
         token's issuer, and choose it under Clients > {id} > Credentials > Signed JWT - Federated"
    )
}
