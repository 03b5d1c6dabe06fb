mod members;
mod model;

pub use model::{
    Domain, Invitation, Member, NewInvitation, NewOrganization, Organization, OrganizationUpdate,
};

use crate::attributes::is_quotable;
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, Listing, RawCall, Result};

/// The calls for organizations, from [`AdminClient::organizations`].
///
/// The realm needs *Organizations* turned on. The calls identify an organization by its id. Use
/// [`find`](Self::find) to get the id from an alias.
///
/// Each call names the roles that it needs on Keycloak 26.7. Keycloak 26.4 has no organization
/// roles, and every call needs `manage-realm` instead.
///
/// ```
/// use tower_keycloak::admin::{AdminClient, NewInvitation, NewOrganization};
/// # use tower_keycloak::admin::NewUser;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let admin = AdminClient::new(&config)?;
/// # let user_id = admin.users().create(&NewUser::new("ada").allow_incomplete()).await?;
/// let organizations = admin.organizations();
/// let acme = organizations.create(&NewOrganization::new("acme", "Acme Ltd").domain("acme.example")).await?;
///
/// organizations.add_member(&acme, &user_id).await?;
/// organizations.invite(&acme, &NewInvitation::new("grace@acme.example")).await?;
/// assert_eq!(organizations.of_user(&user_id).await?[0].alias, "acme");
/// # Ok(()) }
/// ```
#[doc(alias = "B2B", alias = "multi-tenancy")]
#[derive(Debug, Clone, Copy)]
pub struct Organizations<'a>(pub(crate) &'a AdminClient);

impl Organizations<'_> {
    /// Lists all organizations, ordered by name.
    ///
    /// Needs the `view-organizations` role.
    pub fn list(&self) -> Listing<Organization> {
        Listing::of_full_pages(self.searching())
    }

    /// Lists the organizations with `text` in their name or in one of their domains.
    ///
    /// Needs the `view-organizations` role.
    pub fn search(&self, text: &str) -> Listing<Organization> {
        Listing::of_full_pages(self.searching().query("search", text))
    }

    /// Lists the organizations that have exactly this value of an attribute.
    ///
    /// Needs the `view-organizations` role.
    pub fn with_attribute(&self, name: &str, value: &str) -> Listing<Organization> {
        let call = self.searching().with_attribute(name, value);
        call.map_or_else(Listing::failed, Listing::of_full_pages)
    }

    fn searching(&self) -> RawCall {
        let call = self.0.get(&["organizations"]);
        call.in_full().hiding(Hidden::Organizations)
    }

    /// Returns the number of organizations.
    ///
    /// Needs the `view-organizations` role.
    pub async fn count(&self) -> Result<u64> {
        let call = self.0.get(&["organizations", "count"]);
        call.hiding(Hidden::Organizations).count().await
    }

    /// Returns the organization with this id, or fails with [`AdminError::NotFound`].
    ///
    /// Needs the `view-organizations` role.
    pub async fn get(&self, id: &str) -> Result<Organization> {
        if id == "count" {
            return Err(AdminError::NotFound("Organization not found.".into()));
        }
        self.0.get(&["organizations", id]).fetch().await
    }

    /// Returns the organization with exactly this alias, if there is one.
    ///
    /// Needs the `view-organizations` role.
    pub async fn find(&self, alias: &str) -> Result<Option<Organization>> {
        // No alias has a backslash.
        if !is_quotable(alias) {
            return Ok(None);
        }
        let all = self.with_attribute("alias", alias).into_vec().await?;
        Ok(all.into_iter().find(|found| found.alias == alias))
    }

    /// Returns the organization that has exactly this domain, verified or not, if there is one.
    ///
    /// Needs the `view-organizations` role.
    pub async fn find_by_domain(&self, domain: &str) -> Result<Option<Organization>> {
        let domain = domain.trim().to_lowercase();
        // To Keycloak, an empty text matches all, and another text matches names too.
        if domain.is_empty() {
            return Ok(None);
        }
        let call = self.searching().query("search", &domain);
        let has_it = move |found: &Organization| found.domains.iter().any(|own| own.name == domain);
        let found = Listing::of_full_pages(call.query("exact", true));
        found.keeping(has_it).try_next().await
    }

    /// Returns the organizations that a user is a member of.
    ///
    /// Needs the `view-organizations` and `view-users` roles.
    pub async fn of_user(&self, user_id: &str) -> Result<Vec<Organization>> {
        let path = ["organizations", "members", user_id, "organizations"];
        let call = self.0.get(&path).in_full();
        call.hiding(Hidden::Organizations).fetch_all().await
    }

    /// Creates an organization, and returns its id.
    ///
    /// Needs the `manage-organizations` role.
    pub async fn create(&self, organization: &NewOrganization) -> Result<String> {
        let call = self.0.post(&["organizations"]);
        call.json(&organization.body()).create().await
    }

    /// Changes what `update` sets, including domains, and nothing else.
    ///
    /// Keycloak only accepts a whole organization, so this reads the organization and then writes
    /// it. Two concurrent updates can undo each other.
    ///
    /// Needs the `manage-organizations` role.
    pub async fn update(&self, id: &str, update: &OrganizationUpdate) -> Result<()> {
        let whole = update.applied_to(self.get(id).await?);
        self.0.put(&["organizations", id]).json(&whole).send().await
    }

    /// Deletes an organization.
    ///
    /// If it has a [managed](Member::is_managed) member, whom Keycloak would delete too, this
    /// changes nothing and fails with [`AdminError::ManagedMember`]. That check sees only the
    /// members that the account may view.
    ///
    /// Needs the `manage-organizations` and `view-users` roles.
    pub async fn delete(&self, id: &str) -> Result<()> {
        let managed = self.member_list(id).query("membershipType", "MANAGED");
        match managed.query("max", 1).fetch_all::<Member>().await?.pop() {
            Some(member) => Err(AdminError::ManagedMember(member.user.id)),
            None => self.dangerous_delete(id).await,
        }
    }

    /// Deletes an organization, **and the users** who are its managed members.
    ///
    /// Needs the `manage-organizations` role.
    pub async fn dangerous_delete(&self, id: &str) -> Result<()> {
        self.0.delete(&["organizations", id]).send().await
    }
}
