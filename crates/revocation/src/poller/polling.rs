//! One poller's state from poll to poll.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;
use tower_keycloak_admin::{AdminError, EventSettings};
use tower_keycloak_core::internal::{Certainty, IssuerRevocations, Loss};
use tower_keycloak_core::revocation::Revocation;

use super::calls::Calls;
use super::change::Change;
use super::cursor::{Cursor, before};
use super::lookups::Lookups;
use super::{admin_events, user_events};

const SETTINGS_INTERVAL: Duration = Duration::from_secs(30);
/// Tenants' turns may be minutes apart, and reading the settings in each would cost half as much again.
const TURNS_FOR_EACH_SETTINGS_CALL: u64 = 10;

pub(super) struct Polling {
    source: Source,
    settings: Option<(EventSettings, Instant)>,
    /// User events and admin events, from the first time that Keycloak answers.
    readers: Option<[Reader; 2]>,
    /// Another replica has read the events before this time.
    skips_to: SystemTime,
    polls: u64,
    has_caught_up: bool,
    is_up_to_date: bool,
    was_answered: bool,
}

struct Source {
    calls: Calls,
    issuer: String,
    list: IssuerRevocations,
    /// The realm whose tokens our calls carry, since those tell Keycloak's time.
    clock: IssuerRevocations,
}

struct Reader {
    cursor: Cursor,
    lookups: Lookups,
}

impl Polling {
    pub(super) fn new(
        calls: Calls,
        issuer: String,
        list: IssuerRevocations,
        clock: IssuerRevocations,
    ) -> Self {
        Self {
            source: Source {
                calls,
                issuer,
                list,
                clock,
            },
            settings: None,
            readers: None,
            skips_to: UNIX_EPOCH,
            polls: 0,
            has_caught_up: false,
            is_up_to_date: false,
            was_answered: false,
        }
    }

    /// Returns whether the latest poll reached Keycloak, with credentials that it accepts.
    pub(super) fn was_answered(&self) -> bool {
        self.was_answered
    }

    /// Whether the latest poll succeeded.
    pub(super) fn is_up_to_date(&self) -> bool {
        self.is_up_to_date
    }

    /// All events before this time have been read.
    pub(super) fn read_up_to(&self) -> Option<SystemTime> {
        let readers = self.readers.iter().flatten();
        readers.map(|reader| reader.cursor.since).min()
    }

    /// Another replica has read the events before this time.
    pub(super) fn skip_to(&mut self, time: SystemTime) {
        self.skips_to = time;
        for Reader { cursor, .. } in self.readers.iter_mut().flatten() {
            cursor.since = cursor.since.max(time);
        }
    }

    /// Reads what is new. The error says why revocations are being missed.
    pub(super) async fn poll(&mut self) -> Result<(), String> {
        self.is_up_to_date = false;
        let Source { issuer, list, .. } = &self.source;
        let (issuer, list) = (issuer.clone(), list.clone());
        self.polls += 1;
        self.source.calls.begin_turn();
        let outcome = self.read().await;
        self.was_answered = !matches!(
            outcome,
            Err(AdminError::Unavailable(_) | AdminError::Misconfigured(_))
        );
        let settings = outcome.map_err(|error| {
            // A disabled or deleted realm gives us no event about it, but introspection reveals it.
            if matches!(
                error,
                AdminError::Misconfigured(_) | AdminError::NotFound(_)
            ) {
                let unknown = Certainty::MayHaveChanged(Loss::Nothing);
                list.whole()
                    .revoke(Revocation::realm(&issuer).with_certainty(unknown));
            }
            match error {
                AdminError::BadRequest(words) if words.contains("yyyy-MM-dd") => format!(
                    "reading events needs Keycloak 26.2 or later, and this one says: {words}; \
                     with it, use KEYCLOAK_VALIDATION=hybrid and back-channel logout"
                ),
                error => error.to_string(),
            }
        })?;
        check(&settings).inspect_err(|_| self.settings = None)?;
        self.is_up_to_date = true;
        Ok(())
    }

    async fn read(&mut self) -> Result<EventSettings, AdminError> {
        let (source, calls) = (&self.source, &self.source.calls);
        let saves_a_call =
            calls.are_on_budget() && !self.polls.is_multiple_of(TURNS_FOR_EACH_SETTINGS_CALL);
        let (settings, read_at) = match self.settings.take() {
            Some(known) if saves_a_call || known.1.elapsed() < SETTINGS_INTERVAL => known,
            _ => (
                calls.make(calls.admin.events().settings()).await?,
                Instant::now(),
            ),
        };
        // That call obtained a token, which tells us Keycloak's time.
        let [of_users, of_admins] = self.readers.get_or_insert_with(|| {
            let start = before(source.now(), source.list.retention()).max(self.skips_to);
            [(); 2].map(|()| Reader {
                cursor: Cursor::at(start),
                lookups: Lookups::new(calls.clone()),
            })
        });
        let (users, admins) = tokio::join!(
            source.read_users(of_users, &settings),
            source.read_admins(of_admins)
        );
        let have_settings_changed = users.and(admins)?;
        if !have_settings_changed {
            self.settings = Some((settings.clone(), read_at));
        }
        // Learn the names only after catching up, since a past event may concern a client's earlier
        // name.
        // For tenants they are not worth three more calls each, at every start.
        if !std::mem::replace(&mut self.has_caught_up, true) && !calls.are_on_budget() {
            of_admins.lookups.learn_clients().await;
        }
        Ok(settings)
    }
}

impl Source {
    fn now(&self) -> SystemTime {
        UNIX_EPOCH + self.clock.earliest_time()
    }

    /// Asks for the kinds that the realm stores and that we do not know to be harmless, which
    /// leaves out the logins and includes what a later Keycloak adds.
    async fn read_users(&self, reader: &mut Reader, of: &EventSettings) -> Result<(), AdminError> {
        let stored = of.enabled_event_types.iter().map(String::as_str);
        let mut kinds: Vec<_> = stored
            .filter(|kind| !user_events::is_harmless(kind))
            .collect();
        loop {
            match self.read_kinds(reader, &kinds).await {
                // A realm from another version can list a kind that this server will not filter by.
                Err(error) if !kinds.is_empty() && is_an_answer(&error) => kinds.clear(),
                outcome => return outcome,
            }
        }
    }

    async fn read_kinds(&self, reader: &mut Reader, kinds: &[&str]) -> Result<(), AdminError> {
        let asked_at = self.now();
        reader.lookups.begin_poll();
        let mut events = self
            .calls
            .admin
            .events()
            .of_users(reader.cursor.since, kinds);
        let mut position = 0;
        while let Some(event) = self.calls.next_event(&mut events, position).await? {
            position += 1;
            if reader.cursor.is_new(&event.id, event.time) {
                let changes = user_events::changes(&event);
                self.apply(changes, event.time, &mut reader.lookups).await;
            }
        }
        reader.cursor.advance(asked_at);
        Ok(())
    }

    /// Reads admin events, and returns whether the realm's event settings may have changed.
    async fn read_admins(&self, reader: &mut Reader) -> Result<bool, AdminError> {
        let (asked_at, mut have_settings_changed) = (self.now(), false);
        reader.lookups.begin_poll();
        let mut events = self
            .calls
            .admin
            .events()
            .of_admins(reader.cursor.since, &[]);
        let mut position = 0;
        while let Some(event) = self.calls.next_event(&mut events, position).await? {
            position += 1;
            if reader.cursor.is_new(&event.id, event.time) {
                let changes = admin_events::changes(&event);
                have_settings_changed |= changes.contains(&Change::EventSettings);
                self.apply(changes, event.time, &mut reader.lookups).await;
            }
        }
        reader.cursor.advance(asked_at);
        Ok(have_settings_changed)
    }

    async fn apply(&self, changes: Vec<Change>, time: SystemTime, lookups: &mut Lookups) {
        for change in changes {
            for (target, certainty) in lookups.resolve(change).await {
                let revocation = Revocation::new(&self.issuer, target).with_certainty(certainty);
                self.list.whole().revoke(revocation.at(time));
            }
        }
    }
}

fn is_an_answer(error: &AdminError) -> bool {
    match error {
        AdminError::BadRequest(_) => true,
        AdminError::Unavailable(words) => words.contains("answered 500"),
        _ => false,
    }
}

fn check(settings: &EventSettings) -> Result<(), String> {
    let kinds = &settings.enabled_event_types;
    let is_left_out = |kind: &&str| !kinds.is_empty() && !kinds.iter().any(|stored| stored == kind);
    let missing = match user_events::ESSENTIAL.into_iter().find(is_left_out) {
        _ if !settings.events_enabled && !settings.admin_events_enabled => "user or admin",
        _ if !settings.events_enabled => "user",
        _ if !settings.admin_events_enabled => "admin",
        Some(kind) => kind,
        None => return Ok(()),
    };
    Err(format!(
        "the realm saves no {missing} events; turn them on under Realm settings > Events"
    ))
}
