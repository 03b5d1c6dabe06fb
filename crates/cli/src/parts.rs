//! The parts that a service turns on in code, which its variables therefore do not show.

use clap::Args;
use tower_keycloak_core::internal::{is_private_channel, parse_url};

#[derive(Clone, Args)]
pub(crate) struct Parts {
    /// The service logs browsers in, and this is its public URL
    #[arg(long, value_name = "URL", value_parser = public_url)]
    pub(crate) browser_login: Option<String>,
    /// Where its login routes are, below that URL
    #[arg(long, value_name = "PATH", default_value = "/auth", value_parser = path, requires = "browser_login")]
    login_path: String,
    /// The service polls Keycloak's events
    #[arg(long)]
    pub(crate) revocation: bool,
}

impl Parts {
    pub(crate) fn redirect_uri(&self) -> Option<String> {
        let url = self.browser_login.as_ref()?;
        // As for `mounted_at`, the path may have the URL's own or leave it out.
        let prefix = url.splitn(4, '/').nth(3).map(|path| format!("/{path}"));
        let rest = prefix.and_then(|prefix| self.login_path.strip_prefix(&prefix));
        let path = rest.filter(|rest| rest.starts_with('/'));
        Some(format!(
            "{url}{}/callback",
            path.unwrap_or(&self.login_path)
        ))
    }
}

/// Without a final slash.
fn public_url(typed: &str) -> Result<String, String> {
    let url = parse_url(typed)?;
    if !is_private_channel(&url) {
        return Err("must be https, unless it is on loopback".into());
    }
    // Keycloak would read it as a wildcard.
    if url.as_str().contains('*') {
        return Err("must not have a *".into());
    }
    let url = url.as_str().trim_end_matches('/');
    match url.ends_with("/callback") {
        true => Err("must be the service's public URL, not its redirect URI".into()),
        false => Ok(url.into()),
    }
}

fn path(typed: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_graphic() && !"?#*\\".contains(c);
    match typed.starts_with('/') && typed.chars().all(is_plain) {
        true => Ok(typed.trim_end_matches('/').into()),
        false => Err("must be a path that starts with /".into()),
    }
}
