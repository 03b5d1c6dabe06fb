//! The parts that a service turns on in code, which its variables therefore do not show.

use clap::Args;

use crate::arguments::{login_path, public_url};

#[derive(Clone, Args)]
pub(crate) struct Parts {
    /// The service logs browsers in, and this is its public URL
    #[arg(long, value_name = "URL", value_parser = public_url)]
    pub(crate) browser_login: Option<String>,
    /// Where its login routes are, below that URL
    #[arg(long, value_name = "PATH", default_value = "/auth", value_parser = login_path, requires = "browser_login")]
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
