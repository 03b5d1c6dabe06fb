-- Sessions, used DPoP proofs, leases and counts of attempts. `expires_at` is in milliseconds.
CREATE TABLE tower_keycloak_entries (
    key TEXT PRIMARY KEY,
    value BLOB NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX tower_keycloak_entries_expiry ON tower_keycloak_entries (expires_at);

-- `record` is JSON of the version in `format`. `expires_at` is in seconds.
CREATE TABLE tower_keycloak_revocations (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    digest TEXT NOT NULL UNIQUE,
    format BIGINT NOT NULL,
    record TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX tower_keycloak_revocations_expiry ON tower_keycloak_revocations (expires_at);
