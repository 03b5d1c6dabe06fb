/// The issuer and subject that together identify a user or a service account. Key your data by this
/// pair, since user names and e-mail addresses can pass to someone else.
#[doc(alias = "user id")]
#[derive(
    Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Identity {
    /// The realm's issuer URL (`iss`).
    pub issuer: String,
    /// The user's id within that realm (`sub`).
    pub subject: String,
}
