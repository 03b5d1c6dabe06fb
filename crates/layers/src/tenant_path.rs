//! The rule that admits a tenant's users under their tenant's own path, and nowhere else.

use axum::extract::OriginalUri;
use http::request::Parts;
use percent_encoding::{percent_decode, percent_decode_str};
use tower_keycloak_core::internal::Excerpt;
use tower_keycloak_core::{ConfigError, Principal};

/// Returns the rule that admits a tenant's users at this path and below it, where the one
/// `{parameter}` is their own tenant's id. Give it to `KeycloakBuilder::tenants` or to
/// [`AuthLayer::admit_tenants`](crate::AuthLayer::admit_tenants).
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_keycloak::{Config, Keycloak, under_tenant_path};
///
/// let config = Config::new("https://sso.example/realms/platform").audience(["api"]);
/// let keycloak = Keycloak::builder(config)
///     .tenants(under_tenant_path("/workspaces/{id}")?)
///     .build()?;
/// let app: Router = Router::new()
///     .route("/workspaces/{id}/files", get("For the platform's users, and this workspace's"))
///     .route("/billing", get("For the platform's users only"))
///     .route_layer(keycloak.layer());
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
///
/// - The pattern starts at the root of the outermost router, also where the layer is in a nested one.
/// - The id is a whole segment, percent-decoded once as axum's `Path` does. An id with a slash or a
///   backslash matches nothing.
/// - A path with a `..` segment is refused, also an encoded one, because a file server or a proxy
///   behind the layer could follow it into another tenant's path.
/// - A fixed route such as `/workspaces/search` counts as the path of the tenant `search`, so do not
///   let tenants choose such ids.
///
/// It is an error if the pattern does not start with `/`, or is not plain segments with exactly one
/// `{parameter}` among them. Requires the `axum` feature, which is on by default.
#[doc(alias = "multi_tenant", alias = "tenant_isolation")]
pub fn under_tenant_path(
    pattern: &str,
) -> Result<impl Fn(&Principal, &Parts) -> bool + Clone + Send + Sync + use<>, ConfigError> {
    let segments = parse(pattern).map_err(|problem| {
        let problem = format!("{} {problem}, as in /tenants/{{id}}", Excerpt(pattern));
        ConfigError::new("under_tenant_path", problem)
    })?;
    Ok(move |user: &Principal, request: &Parts| {
        // A nested router has taken its own prefix off `request.uri`.
        let original = request.extensions.get::<OriginalUri>();
        let path = original.map_or(&request.uri, |uri| &uri.0).path();
        let tenant = user.origin().tenant_id();
        tenant.is_some_and(|id| starts_with(path, &segments, id) && !may_climb(path))
    })
}

#[derive(Clone, PartialEq)]
enum Segment {
    Fixed(String),
    TenantId,
}

fn parse(pattern: &str) -> Result<Vec<Segment>, &'static str> {
    let is_plain = |text: &str| {
        let is_allowed = |c: char| c.is_ascii_graphic() && !"{}*?#\\".contains(c);
        !matches!(text, "" | "." | "..") && text.chars().all(is_allowed)
    };
    let segment = |text: &str| match text.strip_prefix('{').and_then(|t| t.strip_suffix('}')) {
        Some(name) if is_plain(name) => Ok(Segment::TenantId),
        None if is_plain(text) => Ok(Segment::Fixed(text.into())),
        _ => Err("must have only plain ASCII segments and a whole-segment parameter"),
    };
    let relative = pattern.strip_prefix('/').ok_or("must start with /")?;
    let segments = relative.split_terminator('/').map(segment);
    let segments = segments.collect::<Result<Vec<_>, _>>()?;
    match segments.iter().filter(|s| **s == Segment::TenantId).count() {
        1 => Ok(segments),
        _ => Err("must have exactly one parameter, for the tenant's id"),
    }
}

fn starts_with(path: &str, pattern: &[Segment], tenant: &str) -> bool {
    let mut segments = path.split('/').skip(1);
    pattern.iter().all(|expected| {
        segments.next().is_some_and(|found| match expected {
            // Routers compare these without decoding them.
            Segment::Fixed(text) => found == text,
            Segment::TenantId => {
                !matches!(tenant, "" | ".")
                    && !tenant.contains(['/', '\\'])
                    && percent_decode_str(found).eq(tenant.bytes())
            }
        })
    })
}

/// Whether anything behind us could read a segment as `..`.
///
/// A handler decodes a parameter, and the URL parser that it passes it to drops tabs and newlines,
/// and then decodes dots again. Servlet containers drop whatever follows a `;`.
fn may_climb(path: &str) -> bool {
    if !path.contains(['.', '%']) {
        return false;
    }
    let is_kept = |byte: &u8| !b"\t\n\r".contains(byte);
    let once: Vec<u8> = percent_decode_str(path).filter(is_kept).collect();
    let twice: Vec<u8> = percent_decode(&once).collect();
    twice.split(|byte| b"/\\".contains(byte)).any(|segment| {
        let name = segment.iter().take_while(|byte| !b";?#".contains(byte));
        name.filter(|byte| **byte > b' ').eq(b"..")
    })
}
