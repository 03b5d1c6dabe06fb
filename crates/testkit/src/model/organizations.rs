use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Attributes, Realm, User, new_id, yes};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Organization {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) alias: String,
    #[serde(default = "yes")]
    pub(crate) enabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) redirect_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) attributes: Option<Attributes>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) domains: Vec<Domain>,
    #[serde(default, skip_serializing)]
    pub(crate) members: Vec<Member>,
    #[serde(skip)]
    pub(crate) invitations: Vec<Invitation>,
    /// Only to notice that a realm file has some.
    #[serde(default, skip_serializing)]
    groups: Vec<Value>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Domain {
    pub(crate) name: String,
    #[serde(default)]
    verified: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Member {
    /// A realm file has the user name here, until it is imported.
    #[serde(rename = "username")]
    pub(crate) user_id: String,
    #[serde(default)]
    pub(crate) membership_type: MembershipType,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum MembershipType {
    Managed,
    #[default]
    Unmanaged,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Invitation {
    pub(crate) id: String,
    pub(crate) email: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_name: Option<String>,
    /// In seconds, as is the expiry.
    pub(crate) sent_date: u64,
    pub(crate) expires_at: u64,
}

impl Organization {
    pub(crate) fn member(&self, user_id: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.user_id == user_id)
    }

    pub(crate) fn add_member(&mut self, user_id: &str, membership_type: MembershipType) {
        self.members.push(Member {
            user_id: user_id.into(),
            membership_type,
        });
    }
}

impl Realm {
    pub(super) fn import_organization(&mut self, mut organization: Organization) {
        if organization.alias.is_empty() {
            organization.alias.clone_from(&organization.name);
        }
        if !organization.groups.is_empty() {
            self.gaps.note("the groups of an organization");
        }
        organization.members.retain_mut(|member| {
            let name = member.user_id.to_lowercase();
            let user = self.users.iter().find(|user| user.username == name);
            user.map(|user| member.user_id.clone_from(&user.id))
                .is_some()
        });
        self.organizations.push(organization);
    }

    /// Those that count in tokens.
    pub(crate) fn active_organizations(&self) -> impl Iterator<Item = &Organization> {
        let all = self.organizations.iter();
        all.filter(|organization| organization.enabled && self.settings.organizations_enabled)
    }

    /// A managed member is disabled for as long as their organization is.
    pub(crate) fn is_enabled(&self, user: &User) -> bool {
        let holds_back = |organization: &Organization| {
            let member = organization.member(&user.id);
            member.is_some_and(|member| member.membership_type == MembershipType::Managed)
                && !(organization.enabled && self.settings.organizations_enabled)
        };
        user.enabled && !self.organizations.iter().any(holds_back)
    }
}
