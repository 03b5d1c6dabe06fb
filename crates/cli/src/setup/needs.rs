//! What the service needs of its realm, from its variables and the options.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tower_keycloak::Validation;
use tower_keycloak_core::internal::Realm;

use super::Options;
use super::credential::Credential;
use crate::arguments::{Caller, MAX_NAME_CHARS, client_id};
use crate::{Result, Variables};

/// A scope's name is one word of ASCII, and a client's id need not be.
const NOT_IN_A_SCOPE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub(super) struct Needs {
    pub(super) realm: String,
    pub(super) issuer: String,
    /// Keycloak's public URL, if the service uses another.
    pub(super) frontend_url: Option<String>,
    /// The API's client.
    pub(super) api: String,
    /// One that the service accepts, if it does not accept its own client.
    pub(super) other_audience: Option<String>,
    pub(super) credential: Credential,
    /// Whether a public client would not do.
    pub(super) authenticates: bool,
    pub(super) may_replace_credentials: bool,
    pub(super) validation: Validation,
    /// Each with its redirect URIs.
    pub(super) callers: BTreeMap<String, BTreeSet<String>>,
    /// The client scope for our mappers.
    pub(super) scope: String,
    /// A realm role of the same name does as well as one of these.
    pub(super) roles: BTreeSet<Role>,
    pub(super) feature_client: Option<String>,
    pub(super) feature_roles: BTreeSet<Role>,
    /// The service account's.
    pub(super) rights: BTreeSet<Role>,
    pub(super) groups: bool,
    pub(super) organizations: bool,
    pub(super) claims: BTreeSet<String>,
    pub(super) login: Option<LoginUris>,
    pub(super) events: bool,
    pub(super) logout_url: Option<String>,
    pub(super) hears_callers_logouts: bool,
}

pub(super) struct LoginUris {
    pub(super) redirect: String,
    pub(super) after_logout: String,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Role {
    /// `None` for a realm role.
    pub(super) client: Option<String>,
    pub(super) name: String,
}

impl Role {
    pub(super) fn new(client: Option<&str>, name: &str) -> Self {
        Self {
            client: client.map(Into::into),
            name: name.into(),
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.client {
            Some(client) => write!(f, "the role {:?} of {client:?}", self.name),
            None => write!(f, "the realm role {:?}", self.name),
        }
    }
}

impl Needs {
    pub(super) fn new(variables: &Variables, realm: &Realm, options: &Options) -> Result<Self> {
        if variables
            .get("KEYCLOAK_PROVIDER")
            .is_some_and(|provider| provider.eq_ignore_ascii_case("oidc"))
        {
            return Err("KEYCLOAK_PROVIDER: is oidc, and `setup` can set up only Keycloak".into());
        }
        let (parts, audiences) = (&options.parts, variables.list("KEYCLOAK_AUDIENCE"));
        let feature_client = variables.get("FEATURE_ROLES_CLIENT_ID");
        let has_account = parts.revocation || feature_client.is_some();
        let mut callers = BTreeMap::<_, BTreeSet<_>>::new();
        for Caller { id, redirect_uri } in options.caller.iter().cloned() {
            callers.entry(id).or_default().extend(redirect_uri);
        }
        let api = match (
            &realm.client_id,
            audiences.iter().find(|id| !callers.contains_key(*id)),
        ) {
            (Some(id), _) => {
                client_id(id).map_err(|problem| format!("KEYCLOAK_CLIENT_ID: {problem}"))?
            }
            (None, Some(id)) if !has_account && parts.browser_login.is_none() => {
                client_id(id).map_err(|problem| format!("KEYCLOAK_AUDIENCE: {problem}"))?
            }
            (None, _) => {
                return Err(
                    "KEYCLOAK_CLIENT_ID: is missing; set it to this API's client id".into(),
                );
            }
        };
        if callers.contains_key(&api) {
            return Err(format!("--caller: {api:?} is the API's own client; for logins through it, use --browser-login").into());
        }
        let scope = format!("{}-claims", utf8_percent_encode(&api, NOT_IN_A_SCOPE));
        if scope.len() > MAX_NAME_CHARS {
            return Err("KEYCLOAK_CLIENT_ID: is too long to name a client scope after".into());
        }

        let manager = if realm.name() == "master" {
            "master-realm"
        } else {
            "realm-management"
        };
        let rights = [
            (parts.revocation, ["view-events", "view-users"]),
            (feature_client.is_some(), ["manage-users", "view-clients"]),
        ];
        let rights = rights
            .into_iter()
            .filter_map(|(is_used, roles)| is_used.then_some(roles));
        let feature_roles = ["DEFAULT_FEATURE_ROLES", "GRANTABLE_FEATURE_ROLES"]
            .map(|name| variables.list(name))
            .concat();
        let default_logout_url = || {
            Some(format!(
                "{}/backchannel-logout",
                parts.browser_login.as_ref()?
            ))
        };
        // A fixed URL would take the other host names away.
        let has_one_public_name = variables.get("KEYCLOAK_ISSUER_ALIASES").is_none();
        Ok(Self {
            realm: realm.name(),
            issuer: realm.issuer.clone(),
            frontend_url: (realm.public.as_str().rsplit_once("/realms/"))
                .filter(|_| realm.backend != realm.public && has_one_public_name)
                .map(|(server, _)| server.into()),
            other_audience: audiences
                .first()
                .filter(|_| !audiences.contains(&api))
                .cloned(),
            credential: Credential::of(variables)?,
            authenticates: realm.has_secret()
                || has_account
                || realm.validation != Validation::Local,
            may_replace_credentials: options.replace_credentials,
            validation: realm.validation,
            // Without a client id, the service reads realm roles only.
            roles: options
                .role
                .iter()
                .map(|name| Role::new(realm.client_id.as_deref(), name))
                .collect(),
            feature_client: feature_client.map(Into::into),
            feature_roles: (feature_roles.iter())
                .filter_map(|name| Some(Role::new(Some(feature_client?), name)))
                .collect(),
            rights: rights
                .flatten()
                .map(|name| Role::new(Some(manager), name))
                .collect(),
            groups: options.groups,
            organizations: options.organizations,
            claims: options.claim.iter().cloned().collect(),
            login: (parts.redirect_uri().zip(parts.browser_login.as_ref())).map(
                |(redirect, url)| LoginUris {
                    redirect,
                    after_logout: format!("{url}/"),
                },
            ),
            events: parts.revocation,
            logout_url: options
                .backchannel_logout
                .clone()
                .or_else(default_logout_url),
            hears_callers_logouts: parts.revocation || options.backchannel_logout.is_some(),
            api,
            callers,
            scope,
        })
    }

    /// The clients whose tokens the service gets.
    pub(super) fn clients(&self) -> impl Iterator<Item = &str> {
        [&self.api]
            .into_iter()
            .chain(self.callers.keys())
            .map(String::as_str)
    }
}
