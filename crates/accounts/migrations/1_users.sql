CREATE TABLE tower_keycloak_users (
    id TEXT NOT NULL PRIMARY KEY,
    email TEXT,
    email_verified BOOLEAN NOT NULL DEFAULT FALSE,
    username TEXT,
    issuer TEXT,
    subject TEXT,
    legacy_id TEXT UNIQUE,
    legacy_password_hash TEXT,
    status TEXT NOT NULL DEFAULT 'active' CHECK (status IN ('active', 'blocked', 'deleted')),
    profile TEXT NOT NULL DEFAULT '{}',
    needs_sync BOOLEAN NOT NULL DEFAULT FALSE,
    sync_state TEXT NOT NULL DEFAULT '',
    version BIGINT NOT NULL DEFAULT 0,
    UNIQUE (issuer, subject),
    CHECK ((issuer IS NULL) = (subject IS NULL))
);
CREATE UNIQUE INDEX tower_keycloak_users_email ON tower_keycloak_users (lower(email));
CREATE INDEX tower_keycloak_users_needs_sync ON tower_keycloak_users (id) WHERE needs_sync;
