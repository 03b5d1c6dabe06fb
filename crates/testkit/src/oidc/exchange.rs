//! Keycloak's standard token exchange (RFC 8693), of one access token for another.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::form::ClientForm;
use super::inspect::live_token;
use super::issue::{Grant, has_audience, set_audience};
use crate::failure::{Failure, Outcome};
use crate::model::{Client, Realm, new_id};

pub(super) const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
/// As in Keycloak, it marks a token whose client takes no part in the session.
pub(super) const EXCHANGED_ID_PREFIX: &str = "ntrtte:";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

pub(super) fn exchange(
    realm: &Realm,
    issuer: &str,
    client: &Client,
    form: &ClientForm,
) -> Outcome<Value> {
    let invalid = |words: &str| Failure::oauth(400, "invalid_request", words);
    if !client.has_option("standard.token.exchange.enabled") {
        return Err(invalid(
            "Standard token exchange is not enabled for the requested client",
        ));
    }
    if form.subject_token_type != ACCESS_TOKEN {
        return Err(invalid(
            "Parameter 'subject_token' supports access tokens only",
        ));
    }
    if form
        .requested_token_type
        .as_ref()
        .is_some_and(|kind| kind != ACCESS_TOKEN)
    {
        return Err(Failure::unimplemented_grant(
            "an exchange for anything but an access token",
        ));
    }
    let subject =
        live_token(realm, issuer, &form.subject_token).filter(|(token, _)| token.typ == "Bearer");
    let (subject, user) = subject.ok_or_else(|| invalid("Invalid token"))?;
    if form
        .audience
        .as_ref()
        .is_some_and(|audience| realm.client(audience).is_none())
    {
        return Err(Failure::oauth(400, "invalid_client", "Audience not found"));
    }
    if client.public_client {
        return Err(Failure::oauth(
            400,
            "invalid_client",
            "Public client is not allowed to exchange token",
        ));
    }
    if subject.azp != client.client_id && !has_audience(&subject.all, &client.client_id) {
        return Err(Failure::oauth(
            403,
            "access_denied",
            "Client is not within the token audience",
        ));
    }

    let grant = Grant {
        issuer,
        client,
        user,
        session_id: subject.sid.as_deref(),
        scope: form.scope(),
    };
    let mut claims = grant.access_claims(realm);
    claims["jti"] = json!(format!("{EXCHANGED_ID_PREFIX}{}", new_id()));
    // `audience` only narrows what the client's token would have anyway.
    if let Some(audience) = &form.audience {
        if !has_audience(&claims, audience) {
            return Err(invalid(&format!(
                "Requested audience not available: {audience}"
            )));
        }
        set_audience(&mut claims, BTreeSet::from([audience.clone()]));
        if let Some(clients) = claims
            .get_mut("resource_access")
            .and_then(Value::as_object_mut)
        {
            clients.retain(|id, _| id == audience);
        }
    }
    let mut reply = grant.reply(realm, &claims, None);
    reply["issued_token_type"] = json!(ACCESS_TOKEN);
    Ok(reply)
}
