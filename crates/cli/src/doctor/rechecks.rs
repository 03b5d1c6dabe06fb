//! Whether tokens can be checked again after a change in Keycloak, and how soon.

use serde::Deserialize;
use serde_json::{Map, Value};
use tower_keycloak::admin::{AdminClient, Method};
use tower_keycloak::{Cause, Principal, Refusal};

use super::Doctor;
use super::report::problem;
use crate::model::{Client, ClientScope, Mapper};

/// A lag beyond this is worth a warning.
const LONG_LAG_SECONDS: u64 = 60;
/// They come from a service account's session, which Keycloak does not keep. No switch helps.
const SESSION_NOTES: [&str; 2] = ["clientHost", "clientAddress"];
const SWITCH: &str = "Add to token introspection";

#[derive(Deserialize)]
struct SessionCounts {
    active: String,
}

impl Doctor {
    pub(super) async fn check_budget(&mut self) {
        let Some(admin) = &self.admin else { return };
        if admin.events().settings().await.is_err() {
            return;
        }
        let counts = admin.raw(Method::GET, &["client-session-stats"]);
        let counts = counts.fetch::<Vec<SessionCounts>>().await.ok();
        let active = |counts: SessionCounts| counts.active.parse::<u64>().ok();
        let sessions: Option<u64> = counts.map(|all| all.into_iter().filter_map(active).sum());

        let budget = u64::from(self.realm.recheck_budget);
        let lag = |tokens: u64| (budget > 0).then(|| tokens.div_ceil(budget));
        let tokens = sessions.unwrap_or(10_000);
        let found = match (lag(tokens), sessions) {
            (None, _) => "no calls, so a change that may be harmless is never checked".into(),
            (Some(lag), Some(_)) => format!(
                "{budget} calls a second; a change to the realm reaches its {tokens} client sessions in up to {lag} s"
            ),
            (Some(lag), None) => format!(
                "{budget} calls a second; a change to the realm reaches {tokens} tokens in up to {lag} s"
            ),
        };
        if lag(sessions.unwrap_or(0)).is_some_and(|lag| lag <= LONG_LAG_SECONDS) {
            return self.report.ok("recheck budget", found);
        }
        let expected = format!("a lag of at most {LONG_LAG_SECONDS} s");
        let too_slow = problem(expected, found, "raise KEYCLOAK_RECHECK_BUDGET");
        self.report.fail_if(false, "recheck budget", too_slow);
    }

    /// `own` has the token's claims, and `answer` Keycloak's.
    pub(super) async fn check_rechecks(
        &mut self,
        own: &Principal,
        answer: &Result<Principal, Refusal>,
    ) {
        let client = own.client_id().unwrap_or_default();
        let answer = match answer {
            Ok(answer) => answer,
            Err(refusal) if refusal.cause() == Cause::Inactive && !self.is_in_audience(own) => {
                let found = format!(
                    "the tokens of {client:?} pass unchecked after an edit, and get 401 after any removal that may concern them"
                );
                let fix = format!(
                    "Clients > {client} > Client scopes > its dedicated scope > Configure a new mapper > Audience"
                );
                let gap = problem(
                    "that Keycloak introspects the token for our client",
                    found,
                    fix,
                );
                return self.report.fail_if(false, "rechecks", gap);
            }
            Err(_) => return,
        };
        let mut hidden = match &self.admin {
            Some(admin) => hidden_mappers(admin, own).await.unwrap_or_default(),
            None => Vec::new(),
        };
        if hidden.is_empty()
            && let (Ok(own), Ok(answer)) = (own.claims(), answer.claims())
        {
            let claims = missing(&own, &answer).into_iter();
            let claims = claims.filter(|claim| !SESSION_NOTES.contains(&&**claim));
            hidden.extend(claims.map(|claim| format!("the mapper of the claim {claim:?}")));
        }
        if hidden.is_empty() {
            return self.report.ok(
                "rechecks",
                "Keycloak's answer has all of the token's claims",
            );
        }
        let expected =
            "all of the token's claims in Keycloak's answer, so that a change to them is noticed";
        let found = format!("the answer leaves out {}", hidden.join(", and "));
        let fix = format!("turn on \"{SWITCH}\" there, unless the user has lost the claim since");
        self.report
            .fail_if(false, "rechecks", problem(expected, found, fix));
    }

    fn is_in_audience(&self, token: &Principal) -> bool {
        let claims: Map<String, Value> = token.claims().unwrap_or_default();
        let ours = Value::from(self.realm.client_id.as_deref());
        match claims.get("aud") {
            Some(Value::Array(audiences)) => audiences.contains(&ours),
            audience => audience == Some(&ours),
        }
    }
}

/// The paths that `own` has and `answer` lacks.
fn missing(own: &Map<String, Value>, answer: &Map<String, Value>) -> Vec<String> {
    let of_member = |(name, value): (&String, &Value)| match (value, answer.get(name)) {
        (_, None) => vec![name.clone()],
        (Value::Object(own), Some(Value::Object(answer))) => {
            let inner = missing(own, answer).into_iter();
            inner.map(|path| format!("{name}.{path}")).collect()
        }
        _ => Vec::new(),
    };
    own.iter().flat_map(of_member).collect()
}

/// The mappers that write to this token and not to introspection. It takes `view-clients`.
async fn hidden_mappers(admin: &AdminClient, token: &Principal) -> Option<Vec<String>> {
    let client_id = token.client_id()?;
    let client = Client::find(admin, client_id).await.ok()??;
    let mut scopes = ClientScope::list(admin).await.ok()?;
    scopes.retain(|scope| {
        client.default_client_scopes.contains(&scope.name)
            || token
                .scopes()
                .any(|word| word.split(':').next() == Some(&scope.name))
    });
    let owners = scopes.iter().map(|scope| {
        (
            format!("client scope {:?}", scope.name),
            &scope.protocol_mappers,
        )
    });
    let mut hidden = Vec::new();
    for (place, mappers) in
        owners.chain([(format!("client {client_id:?}"), &client.protocol_mappers)])
    {
        let mappers = mappers.iter().filter(|mapper| is_hidden(mapper));
        hidden.extend(mappers.map(|mapper| format!("the mapper {:?} of the {place}", mapper.name)));
    }
    Some(hidden)
}

/// `aud` is always repeated.
fn is_hidden(mapper: &Mapper) -> bool {
    mapper.is_in_access_token()
        && mapper.is_kept_from_introspection()
        && !mapper.config.keys().any(|key| key.ends_with(".audience"))
}
