/// A person, or a service account: the only pair that identifies one.
#[derive(
    Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Identity {
    /// The realm.
    pub issuer: String,
    /// The user's id in it.
    pub subject: String,
}
