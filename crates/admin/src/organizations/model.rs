//! What Keycloak says of organizations, and what we tell it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::owned;

use crate::User;
use crate::attributes::{self, Attributes};

/// An organization, which represents one of several customers that share a realm.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Organization {
    /// The organization's id, which other calls take.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The name that tokens and scopes use for it, which never changes.
    pub alias: String,
    /// The display name.
    pub name: String,
    /// Whether it is enabled. A disabled organization appears in no token, and its managed members
    /// cannot log in.
    pub enabled: bool,
    /// The description, if there is one.
    pub description: Option<String>,
    /// The URL that a user goes to after accepting an invitation.
    pub redirect_url: Option<String>,
    /// The organization's e-mail domains.
    #[serde(default)]
    pub domains: Vec<Domain>,
    /// The organization's attributes.
    #[serde(default)]
    pub attributes: BTreeMap<String, Vec<String>>,
}

impl Organization {
    /// Returns the first value of an attribute.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        attributes::first(&self.attributes, name)
    }
}

/// An organization's e-mail domain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Domain {
    /// The domain name, such as `acme.example`.
    pub name: String,
    /// Whether the domain is marked as verified. Keycloak only stores this flag, and verifies
    /// nothing itself.
    #[serde(default)]
    pub verified: bool,
}

/// A member of an organization.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Member {
    /// The member's user account.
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
    /// Returns whether the user exists only through this organization, because they registered from
    /// its invitation or came from its identity provider. Keycloak deletes such a user when the
    /// membership ends.
    pub fn is_managed(&self) -> bool {
        self.membership_type == MembershipType::Managed
    }
}

/// An invitation that has not been accepted. Its link is not included.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Invitation {
    /// The invitation's id, which resending and cancelling take.
    pub id: String,
    /// The recipient's e-mail address.
    pub email: String,
    /// The recipient's given name.
    pub first_name: Option<String>,
    /// The recipient's family name.
    pub last_name: Option<String>,
    /// The time at which it was sent.
    #[serde(rename = "sentDate", with = "crate::time::seconds")]
    pub sent_at: SystemTime,
    /// The time at which its link stops working.
    #[serde(with = "crate::time::seconds")]
    pub expires_at: SystemTime,
}

/// An invitation to send with [`Organizations::invite`](crate::Organizations::invite).
#[derive(Debug, Clone)]
#[must_use]
pub struct NewInvitation {
    pub(super) email: String,
    pub(super) name: Option<(String, String)>,
}

impl NewInvitation {
    /// Creates an invitation for this e-mail address. An existing user with that address gets a
    /// link to join. Anyone else gets a link to register, which makes them a
    /// [managed](Member::is_managed) member.
    pub fn new(email: &str) -> Self {
        Self {
            email: email.trim().to_lowercase(),
            name: None,
        }
    }

    /// Sets the name of a recipient who is not a user yet. Keycloak takes both names or neither.
    pub fn name(mut self, first: &str, last: &str) -> Self {
        self.name = Some((first.into(), last.into()));
        self
    }
}

/// An organization to create with [`Organizations::create`](crate::Organizations::create). It
/// starts out enabled.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewOrganization {
    alias: String,
    fields: OrganizationUpdate,
}

impl NewOrganization {
    /// Describes an organization. `alias` appears in tokens and URLs, must have no spaces, and
    /// cannot be changed later. `name` is the display name.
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

/// The changes for [`Organizations::update`](crate::Organizations::update) to make. Whatever you do
/// not set stays as it is, and an empty string clears a field.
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
    /// Creates an update that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the display name. The alias does not change.
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Enables or disables the organization.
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

    /// Sets an attribute's values. An empty list removes the attribute.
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
