//! What Keycloak says of organizations, and what we tell it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::owned;

use crate::User;
use crate::attributes::{self, Attributes};

/// An organization: one customer, among several in one realm.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Organization {
    /// Keycloak's id.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// Its name in tokens and scopes, which never changes.
    pub alias: String,
    /// Its name for people.
    pub name: String,
    /// A disabled organization is in no token, and its managed members cannot log in.
    pub enabled: bool,
    /// What it is.
    pub description: Option<String>,
    /// Where a user goes after accepting an invitation.
    pub redirect_url: Option<String>,
    /// Its e-mail domains.
    #[serde(default)]
    pub domains: Vec<Domain>,
    /// Its attributes.
    #[serde(default)]
    pub attributes: BTreeMap<String, Vec<String>>,
}

impl Organization {
    /// An attribute's first value.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        attributes::first(&self.attributes, name)
    }
}

/// An organization's e-mail domain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Domain {
    /// Such as `acme.example`.
    pub name: String,
    /// Keycloak keeps this flag for you, and verifies nothing itself.
    #[serde(default)]
    pub verified: bool,
}

/// A member of an organization.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Member {
    /// The user.
    #[serde(flatten)]
    pub user: User,
    membership_type: MembershipType,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum MembershipType {
    Unmanaged,
    /// The safe reading of a type that a later Keycloak adds.
    #[serde(other)]
    Managed,
}

impl Member {
    /// Whether the user exists only through this organization: they registered from its invitation,
    /// or came from its identity provider. Keycloak deletes such a user when the membership ends.
    pub fn is_managed(&self) -> bool {
        self.membership_type == MembershipType::Managed
    }
}

/// An invitation that has not been accepted. It does not have the link.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Invitation {
    /// Keycloak's id.
    pub id: String,
    /// Where it went.
    pub email: String,
    /// The given name.
    pub first_name: Option<String>,
    /// The family name.
    pub last_name: Option<String>,
    /// When it was sent.
    #[serde(rename = "sentDate", with = "crate::time::seconds")]
    pub sent_at: SystemTime,
    /// When its link stops working.
    #[serde(with = "crate::time::seconds")]
    pub expires_at: SystemTime,
}

/// An invitation to send.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewInvitation {
    pub(super) email: String,
    pub(super) name: Option<(String, String)>,
}

impl NewInvitation {
    /// For this e-mail address. A user who has it gets a link to join, and anyone else a link to
    /// register, which makes them a [managed](Member::is_managed) member.
    pub fn new(email: &str) -> Self {
        Self {
            email: email.trim().to_lowercase(),
            name: None,
        }
    }

    /// Names someone who is no user yet. Keycloak takes both names or neither.
    pub fn name(mut self, first: &str, last: &str) -> Self {
        self.name = Some((first.into(), last.into()));
        self
    }
}

/// An organization to create, enabled.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewOrganization {
    alias: String,
    fields: OrganizationUpdate,
}

impl NewOrganization {
    /// `alias` goes in tokens and URLs, has no spaces, and cannot be changed. `name` is for people.
    pub fn new(alias: &str, name: &str) -> Self {
        Self {
            alias: alias.into(),
            fields: OrganizationUpdate::new().name(name).enabled(true),
        }
    }

    /// Adds an e-mail domain, unverified. No two organizations can have the same one.
    pub fn domain(self, name: &str) -> Self {
        self.with(|fields| fields.add_domain(name))
    }

    /// Sets the description.
    pub fn description(self, text: &str) -> Self {
        self.with(|fields| fields.description(text))
    }

    /// Sets where a user goes after accepting an invitation.
    pub fn redirect_url(self, url: &str) -> Self {
        self.with(|fields| fields.redirect_url(url))
    }

    /// Sets an attribute's values.
    pub fn attribute(self, name: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.with(|fields| fields.attribute(name, values))
    }

    fn with(mut self, change: impl FnOnce(OrganizationUpdate) -> OrganizationUpdate) -> Self {
        self.fields = change(self.fields);
        self
    }

    pub(super) fn body(&self) -> Organization {
        self.fields.applied_to(Organization {
            alias: self.alias.clone(),
            ..Organization::default()
        })
    }
}

/// Changes to an organization. What it does not name stays as it is, and an empty text clears a
/// field.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct OrganizationUpdate {
    name: Option<String>,
    enabled: Option<bool>,
    description: Option<String>,
    redirect_url: Option<String>,
    domains: Vec<(String, DomainChange)>,
    attributes: Attributes,
}

#[derive(Debug, Clone, Copy)]
enum DomainChange {
    Add,
    SetVerified(bool),
    Remove,
}

impl OrganizationUpdate {
    /// No change yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the name. The alias stays.
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Sets whether it is enabled.
    pub fn enabled(mut self, enabled: bool) -> Self {
        self.enabled = Some(enabled);
        self
    }

    /// Sets the description.
    pub fn description(mut self, text: &str) -> Self {
        self.description = Some(text.into());
        self
    }

    /// Sets where a user goes after accepting an invitation.
    pub fn redirect_url(mut self, url: &str) -> Self {
        self.redirect_url = Some(url.into());
        self
    }

    /// Adds an e-mail domain, unverified, unless the organization has it.
    pub fn add_domain(self, name: &str) -> Self {
        self.with_domain(name, DomainChange::Add)
    }

    /// Sets whether a domain is verified, and adds it if need be.
    pub fn domain_verified(self, name: &str, verified: bool) -> Self {
        self.with_domain(name, DomainChange::SetVerified(verified))
    }

    /// Removes a domain, if the organization has it.
    pub fn remove_domain(self, name: &str) -> Self {
        self.with_domain(name, DomainChange::Remove)
    }

    /// Keycloak stores a domain as it is given, and looks it up in lower case.
    fn with_domain(mut self, name: &str, change: DomainChange) -> Self {
        self.domains.push((name.trim().to_lowercase(), change));
        self
    }

    /// Sets an attribute's values. With none, the attribute is removed.
    pub fn attribute(
        mut self,
        name: &str,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.attributes.insert(name.into(), owned(values));
        self
    }

    pub(super) fn applied_to(&self, current: Organization) -> Organization {
        let text = |new: &Option<String>, old| match new {
            Some(text) => (!text.is_empty()).then(|| text.clone()),
            None => old,
        };
        let mut domains = current.domains;
        for (name, change) in &self.domains {
            let known = domains
                .iter()
                .position(|own| own.name.eq_ignore_ascii_case(name));
            let mut domain = known.map_or_else(
                || Domain {
                    name: name.clone(),
                    verified: false,
                },
                |at| domains.remove(at),
            );
            match change {
                DomainChange::Add => {}
                DomainChange::SetVerified(verified) => domain.verified = *verified,
                DomainChange::Remove => continue,
            }
            domains.push(domain);
        }
        Organization {
            name: self.name.clone().unwrap_or(current.name),
            enabled: self.enabled.unwrap_or(current.enabled),
            description: text(&self.description, current.description),
            redirect_url: text(&self.redirect_url, current.redirect_url),
            domains,
            attributes: attributes::merged(current.attributes, &self.attributes),
            ..current
        }
    }
}
