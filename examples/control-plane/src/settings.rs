//! Reads the variables that say where the issuers and the workspaces' sites are.

use std::error::Error;

use tower_keycloak::{Config, Variables};

/// Returns the settings of the platform's own issuer, which need not be Keycloak.
pub fn platform_config(variables: &Variables) -> Result<Config, Box<dyn Error>> {
    let provider = variables.get("IDP_PROVIDER").map(str::to_lowercase);
    let mut variables = variables.clone();
    match provider.as_deref() {
        None | Some("keycloak") => {}
        Some("clerk") => variables.extend([("KEYCLOAK_PROVIDER", "oidc")]),
        Some(_) => return Err("IDP_PROVIDER: expected keycloak or clerk".into()),
    }
    Ok(Config::from_vars(&variables)?)
}

/// Returns the settings of the client of `master` that makes the workspaces' realms, if there is one.
pub fn master_config(
    platform: &Config,
    variables: &Variables,
) -> Result<Option<Config>, Box<dyn Error>> {
    let Some(id) = variables.get("KEYCLOAK_PROVISIONER_CLIENT_ID") else {
        return Ok(None);
    };
    let secret = variables.get("KEYCLOAK_PROVISIONER_CLIENT_SECRET");
    let secret = secret.ok_or("KEYCLOAK_PROVISIONER_CLIENT_SECRET: is missing")?;
    // If the platform's own issuer is not Keycloak, KEYCLOAK_URL says where that is.
    let master = platform.for_realm("master").or_else(|_| {
        let mut at_url = variables.clone();
        at_url.extend([
            ("KEYCLOAK_PROVIDER", ""),
            ("KEYCLOAK_ISSUER", ""),
            ("KEYCLOAK_REALM", "master"),
        ]);
        Config::from_vars(&at_url)
    })?;
    Ok(Some(master.client_id(id).client_secret(secret)))
}

/// Where the workspaces' sites are: each is at `https://{slug}.{domain}`.
#[derive(Clone)]
pub struct Sites {
    domain: String,
    callback_path: String,
}

impl Sites {
    pub fn new(variables: &Variables) -> Result<Self, Box<dyn Error>> {
        // Neither may bring a wildcard into a redirect URI.
        let has_only = |text: &str, marks: &str| {
            text.chars()
                .all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
        };
        let domain = variables.get("SITE_DOMAIN").unwrap_or("sites.example.test");
        if !has_only(domain, "-_.:") {
            return Err("SITE_DOMAIN: must be a host name, such as sites.example.com".into());
        }
        let path = variables
            .get("SITE_CALLBACK_PATH")
            .unwrap_or("/auth/callback");
        if !path.starts_with('/') || !has_only(path, "-_./~") {
            return Err(
                "SITE_CALLBACK_PATH: must be one exact path, such as /auth/callback".into(),
            );
        }
        Ok(Self {
            domain: domain.to_lowercase(),
            callback_path: path.into(),
        })
    }

    /// It is exact. With a wildcard, any page of the site that redirects could leak a login's code.
    pub fn redirect_uri(&self, slug: &str) -> String {
        format!("https://{slug}.{}{}", self.domain, self.callback_path)
    }

    /// Returns the slug in the value of a `Host` header.
    pub fn slug_in(&self, host: &str) -> Option<String> {
        let name = |host: &str| Some(host.split(':').next()?.trim_end_matches('.').to_lowercase());
        let suffix = format!(".{}", name(&self.domain)?);
        name(host)?.strip_suffix(&suffix).map(Into::into)
    }
}
