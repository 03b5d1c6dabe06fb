-- A removed membership stays, as its own history. Times are milliseconds since the epoch.
CREATE TABLE tower_keycloak_memberships (
    id TEXT NOT NULL PRIMARY KEY,
    kind TEXT NOT NULL,
    resource TEXT NOT NULL,
    issuer TEXT NOT NULL,
    subject TEXT NOT NULL,
    role TEXT NOT NULL,
    granted_at BIGINT NOT NULL,
    granted_by_issuer TEXT NOT NULL,
    granted_by_subject TEXT NOT NULL,
    removed_at BIGINT,
    removed_by_issuer TEXT,
    removed_by_subject TEXT
);
CREATE UNIQUE INDEX tower_keycloak_memberships_held
    ON tower_keycloak_memberships (issuer, subject, kind, resource, role) WHERE removed_at IS NULL;
CREATE INDEX tower_keycloak_memberships_of_resource ON tower_keycloak_memberships (kind, resource);

CREATE TABLE tower_keycloak_exclusions (
    kind TEXT NOT NULL,
    first_role TEXT NOT NULL,
    second_role TEXT NOT NULL,
    PRIMARY KEY (kind, first_role, second_role)
);

-- Triggers give each held role one row here for each pair that it is in. The key then refuses the
-- pair's other role, at any isolation level, which a check before the insert could not.
CREATE TABLE tower_keycloak_exclusive_holds (
    kind TEXT NOT NULL,
    resource TEXT NOT NULL,
    issuer TEXT NOT NULL,
    subject TEXT NOT NULL,
    first_role TEXT NOT NULL,
    second_role TEXT NOT NULL,
    membership TEXT NOT NULL REFERENCES tower_keycloak_memberships (id) ON DELETE CASCADE,
    PRIMARY KEY (kind, first_role, second_role, resource, issuer, subject),
    FOREIGN KEY (kind, first_role, second_role) REFERENCES tower_keycloak_exclusions ON DELETE CASCADE
);
CREATE INDEX tower_keycloak_exclusive_holds_membership ON tower_keycloak_exclusive_holds (membership);

CREATE VIEW tower_keycloak_due_holds AS
    SELECT m.kind, m.resource, m.issuer, m.subject, e.first_role, e.second_role, m.id AS membership
    FROM tower_keycloak_memberships m
    JOIN tower_keycloak_exclusions e ON e.kind = m.kind AND m.role IN (e.first_role, e.second_role)
    WHERE m.removed_at IS NULL;
