-- This runs once, in one transaction, on PostgreSQL or SQLite.

CREATE TABLE projects (name TEXT NOT NULL PRIMARY KEY);

CREATE TABLE outputs (
    project TEXT NOT NULL REFERENCES projects (name),
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    author TEXT NOT NULL REFERENCES tower_keycloak_users (id),
    PRIMARY KEY (project, name)
);

-- The first release had only this table. SQLite cannot add a foreign key, so its rows are copied.
CREATE TABLE IF NOT EXISTS reviews (project TEXT NOT NULL, output TEXT NOT NULL, verdict TEXT NOT NULL, reviewer TEXT NOT NULL);
ALTER TABLE reviews RENAME TO first_reviews;

-- A review refers to the account, not to the membership, and so outlasts it.
CREATE TABLE reviews (
    project TEXT NOT NULL REFERENCES projects (name),
    output TEXT NOT NULL,
    verdict TEXT NOT NULL,
    reviewer TEXT NOT NULL REFERENCES tower_keycloak_users (id),
    comment TEXT NOT NULL DEFAULT '',
    -- A later review of the same project has a higher number.
    number BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX reviews_of_project ON reviews (project, number);

INSERT INTO projects
    SELECT resource FROM tower_keycloak_memberships WHERE kind = 'project'
    UNION SELECT project FROM first_reviews;
-- If somebody has removed a reviewer's row, it returns as a deleted account, so no review is lost.
INSERT INTO tower_keycloak_users (id, status)
    SELECT DISTINCT reviewer, 'deleted' FROM first_reviews
    WHERE reviewer NOT IN (SELECT id FROM tower_keycloak_users);
INSERT INTO reviews
    SELECT project, output, verdict, reviewer, '', ROW_NUMBER() OVER () FROM first_reviews;
DROP TABLE first_reviews;
