//! The changes that `setup` can make, and the words for each.

use std::fmt;

use super::credential::Credential;
use super::needs::Role;
use crate::model::{Client, ClientScope, Mapper, OIDC, attribute, texts};

const EVENT_DAYS: u64 = 7;
pub(super) const EVENT_SECONDS: u64 = EVENT_DAYS * 24 * 3600;
/// The names of a realm's attributes.
pub(super) const FRONTEND_URL: &str = "frontendUrl";
pub(super) const ADMIN_EVENT_SECONDS: &str = "adminEventsExpiration";

/// Things are named, and not given by id, since an earlier step may have yet to make them.
pub(super) enum Step {
    CreateRealm,
    SetFrontendUrl(String),
    ExpireEvents,
    EnableOrganizations,
    SaveEvents {
        of_users: bool,
        of_admins: bool,
        more_kinds: Vec<&'static str>,
    },
    GuardAttribute {
        name: String,
        is_new: bool,
    },
    CreateClient {
        id: String,
        settings: Vec<Setting>,
    },
    UpdateClient {
        id: String,
        settings: Vec<Setting>,
    },
    CreateRole(Role),
    CreateScope(String),
    AddMapper {
        scope: String,
        mapper: Mapper,
    },
    TurnMapperOn {
        scope: String,
        mapper: Mapper,
    },
    AttachScope {
        client: String,
        scope: String,
    },
    /// To the API's service account.
    Grant(Role),
    AllowRole {
        client: String,
        role: Role,
    },
}

/// One setting of a client.
pub(super) enum Setting {
    Public,
    Authentication(Credential),
    ServiceAccount,
    StandardFlow,
    Pkce,
    RedirectUri(String),
    WebOrigin(String),
    PostLogoutUri(String),
    BackchannelUrl(String),
    BackchannelSession,
    NoFrontChannel,
}

/// Keycloak's defaults for a new client include the password grant, so every switch is named.
pub(super) fn new_client(id: &str, settings: &[Setting]) -> Client {
    let mut client = Client {
        client_id: id.into(),
        protocol: Some(OIDC.into()),
        enabled: true,
        full_scope_allowed: true,
        ..Client::default()
    };
    for setting in settings {
        setting.write_to(&mut client);
    }
    client
}

pub(super) fn new_scope(name: &str) -> ClientScope {
    // Keycloak finds the organizations that were asked for in the token's `scope`.
    let is_named = (name == "organization").to_string();
    ClientScope {
        name: name.into(),
        protocol: OIDC.into(),
        attributes: texts([
            ("include.in.token.scope", &is_named),
            ("display.on.consent.screen", "false"),
        ]),
        ..ClientScope::default()
    }
}

impl Setting {
    pub(super) fn write_to(&self, client: &mut Client) {
        let add = |list: &mut Vec<String>, item: &String| {
            if !list.contains(item) {
                list.push(item.clone());
            }
        };
        match self {
            Self::Public => client.public_client = true,
            Self::Authentication(credential) => credential.write_to(client),
            Self::ServiceAccount => client.service_accounts_enabled = true,
            Self::StandardFlow => client.standard_flow_enabled = true,
            Self::Pkce => client.attributes.extend(texts([(attribute::PKCE, "S256")])),
            Self::RedirectUri(uri) => add(&mut client.redirect_uris, uri),
            Self::WebOrigin(origin) => add(&mut client.web_origins, origin),
            Self::PostLogoutUri(uri) => {
                // None at all, like `+`, means the redirect URIs, and `-` means none.
                let all = match client.attribute(attribute::POST_LOGOUT_URIS) {
                    None if !client.id.is_empty() => format!("+##{uri}"),
                    None | Some("-") => uri.clone(),
                    Some(others) => format!("{others}##{uri}"),
                };
                client
                    .attributes
                    .insert(attribute::POST_LOGOUT_URIS.into(), all);
            }
            Self::BackchannelUrl(url) => client
                .attributes
                .extend(texts([(attribute::BACKCHANNEL_URL, url)])),
            Self::BackchannelSession => client
                .attributes
                .extend(texts([(attribute::BACKCHANNEL_SESSION, "true")])),
            Self::NoFrontChannel => client.frontchannel_logout = false,
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Public => f.write_str("public, with no password grant"),
            Self::Authentication(credential) => credential.fmt(f),
            Self::ServiceAccount => f.write_str("service account on"),
            Self::StandardFlow => f.write_str("standard flow on"),
            Self::Pkce => f.write_str("PKCE required, with S256"),
            Self::RedirectUri(uri) => write!(f, "add the redirect URI {uri}"),
            Self::WebOrigin(origin) => write!(f, "add the web origin {origin}"),
            Self::PostLogoutUri(uri) => write!(f, "add the post-logout redirect URI {uri}"),
            Self::BackchannelUrl(url) => write!(f, "back-channel logout to {url}"),
            Self::BackchannelSession => f.write_str("logout tokens name the session"),
            Self::NoFrontChannel => f.write_str("front-channel logout off"),
        }
    }
}

impl Step {
    /// The lines below the step's own.
    pub(super) fn details(&self) -> Vec<String> {
        let lines = |all: Vec<Option<String>>| all.into_iter().flatten().collect();
        match self {
            Self::CreateClient { settings, .. } | Self::UpdateClient { settings, .. } => {
                settings.iter().map(Setting::to_string).collect()
            }
            Self::SaveEvents {
                of_users,
                of_admins,
                more_kinds,
            } => lines(vec![
                of_users.then(|| "user events on".into()),
                of_admins.then(|| "admin events on".into()),
                (!more_kinds.is_empty())
                    .then(|| format!("add the types {}", more_kinds.join(", "))),
            ]),
            _ => Vec::new(),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CreateRealm => f.write_str("Create the realm"),
            Self::SetFrontendUrl(url) => write!(
                f,
                "Set the frontend URL to {url}, for one issuer under every host name"
            ),
            Self::ExpireEvents => write!(f, "Let events expire after {EVENT_DAYS} days"),
            Self::EnableOrganizations => f.write_str("Turn organizations on"),
            Self::SaveEvents { .. } => f.write_str("Save events"),
            Self::GuardAttribute { name, is_new: true } => write!(
                f,
                "Declare the user attribute {name:?}, which only admins may edit"
            ),
            Self::GuardAttribute { name, .. } => {
                write!(f, "Let only admins edit the user attribute {name:?}")
            }
            Self::CreateClient { id, .. } => write!(f, "Create the client {id:?}"),
            Self::UpdateClient { id, .. } => write!(f, "Change the client {id:?}"),
            Self::CreateRole(role) => write!(f, "Create {role}"),
            Self::CreateScope(name) => write!(f, "Create the client scope {name:?}"),
            Self::AddMapper { scope, mapper } => write!(
                f,
                "Add the mapper {:?} to the client scope {scope:?}",
                mapper.name
            ),
            Self::TurnMapperOn { scope, mapper } => write!(
                f,
                "Have the mapper {:?} of the client scope {scope:?} write to access tokens and introspection",
                mapper.name
            ),
            Self::AttachScope { client, scope } => {
                write!(f, "Make {scope:?} a default client scope of {client:?}")
            }
            Self::Grant(role) => write!(f, "Give the service account {role}"),
            Self::AllowRole { client, role } => {
                write!(f, "Let the tokens of {client:?} carry {role}")
            }
        }
    }
}
