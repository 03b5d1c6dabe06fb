//! The client scopes and mappers that put the service's claims in every client's tokens.

use super::Plan;
use crate::model::{Mapper, OIDC};
use crate::setup::mappers;
use crate::setup::step::Step;

impl Plan<'_> {
    pub(super) fn scopes(&mut self) {
        let (needs, survey) = (self.needs, self.survey);
        let mut ours = mappers::of(needs, &survey.profile);
        for id in needs.clients() {
            self.find_contradictions(id, &ours);
        }
        let mut scopes = Vec::new();
        // An import with a `clientScopes` list leaves a realm without them.
        for name in ["basic", "roles"] {
            match survey.scope(name) {
                Some(_) => scopes.push(name),
                None => ours.extend(mappers::of_built_in(name)),
            }
        }
        self.fill(&needs.scope, ours);
        scopes.push(&needs.scope);
        // Its mapper works only in a scope that a caller can ask for, as `organization:*`.
        if needs.organizations {
            self.fill("organization", mappers::of_built_in("organization"));
            scopes.push("organization");
        }
        for id in needs.clients() {
            for scope in &scopes {
                if !self.default_scopes(id).iter().any(|held| held == scope) {
                    self.steps.push(Step::AttachScope {
                        client: id.into(),
                        scope: (*scope).into(),
                    });
                }
            }
        }
    }

    fn default_scopes(&self, client_id: &str) -> &[String] {
        let client = self.survey.clients.get(client_id);
        client.map_or(&self.survey.default_scopes, |client| {
            &client.default_client_scopes
        })
    }

    fn fill(&mut self, name: &str, wanted: Vec<Mapper>) {
        let present = match self.survey.scope(name) {
            Some(scope) if scope.protocol != OIDC => {
                return self.obstacles.push(format!(
                    "the client scope {name:?} is not an OpenID Connect one; rename it"
                ));
            }
            Some(scope) => &scope.protocol_mappers[..],
            None => {
                self.steps.push(Step::CreateScope(name.into()));
                &[]
            }
        };
        for mapper in wanted {
            let scope = name.to_owned();
            match present.iter().find(|own| own.does_the_job_of(&mapper)) {
                Some(own) if own.is_on() => {}
                Some(own) => self.steps.push(Step::TurnMapperOn { scope, mapper: own.clone() }),
                None if present.iter().any(|own| own.name == mapper.name) => self.obstacles.push(format!(
                    "the client scope {name:?} has a mapper {:?} that does something else; rename it",
                    mapper.name
                )),
                None => self.steps.push(Step::AddMapper { scope, mapper }),
            }
        }
    }

    /// Other services read these tokens too, so a claim that they have must keep its meaning.
    fn find_contradictions(&mut self, client_id: &str, ours: &[Mapper]) {
        let survey = self.survey;
        let names = self
            .default_scopes(client_id)
            .iter()
            .filter(|name| **name != self.needs.scope);
        let of_scopes = names.filter_map(|name| survey.scope(name)).map(|scope| {
            (
                format!("client scope {:?}", scope.name),
                &scope.protocol_mappers,
            )
        });
        let of_client = survey
            .clients
            .get(client_id)
            .map(|client| ("dedicated scope".into(), &client.protocol_mappers));
        for (place, mappers) in of_scopes.chain(of_client).collect::<Vec<_>>() {
            for other in mappers
                .iter()
                .filter(|other| ours.iter().any(|own| other.contradicts(own)))
            {
                self.obstacles.push(format!(
                    "the tokens of {client_id:?} get the claim {:?} in another form, from the mapper {:?} of its {place}; \
                     remove that mapper, or leave out the option that asks for the claim",
                    other.get("claim.name").unwrap_or_default(),
                    other.name
                ));
            }
        }
    }
}
