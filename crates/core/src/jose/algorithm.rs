use std::fmt;

/// A JWT signature algorithm. It displays as its name in a token's header, such as `RS256`.
///
/// HMAC and `none` are left out on purpose, so that a realm's public keys can never be used as HMAC
/// secrets.
#[doc(alias = "alg")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// RSA (PKCS #1 v1.5) with SHA-256, Keycloak's default.
    Rs256,
    /// RSA (PKCS #1 v1.5) with SHA-384.
    Rs384,
    /// RSA (PKCS #1 v1.5) with SHA-512.
    Rs512,
    /// RSA-PSS with SHA-256.
    Ps256,
    /// RSA-PSS with SHA-384.
    Ps384,
    /// RSA-PSS with SHA-512.
    Ps512,
    /// ECDSA on P-256.
    Es256,
    /// ECDSA on P-384.
    Es384,
    /// ECDSA on P-521.
    Es512,
    /// `EdDSA` on Ed25519.
    Ed25519,
}

/// RS256 is first, so that an RSA key which names no algorithm gets OpenID Connect's default.
pub const ALL_ALGORITHMS: &[Algorithm] = {
    use Algorithm::*;
    &[
        Rs256, Rs384, Rs512, Ps256, Ps384, Ps512, Es256, Es384, Es512, Ed25519,
    ]
};

impl Algorithm {
    pub(crate) fn named(name: &str) -> Option<Self> {
        ALL_ALGORITHMS
            .iter()
            .copied()
            .find(|algorithm| algorithm.name() == name)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Rs256 => "RS256",
            Self::Rs384 => "RS384",
            Self::Rs512 => "RS512",
            Self::Ps256 => "PS256",
            Self::Ps384 => "PS384",
            Self::Ps512 => "PS512",
            Self::Es256 => "ES256",
            Self::Es384 => "ES384",
            Self::Es512 => "ES512",
            Self::Ed25519 => "EdDSA",
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
