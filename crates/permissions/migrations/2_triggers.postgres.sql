CREATE FUNCTION tower_keycloak_membership_written() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM tower_keycloak_exclusive_holds WHERE membership = NEW.id;
    INSERT INTO tower_keycloak_exclusive_holds SELECT * FROM tower_keycloak_due_holds WHERE membership = NEW.id;
    RETURN NULL;
END $$;
CREATE TRIGGER tower_keycloak_membership_written AFTER INSERT OR UPDATE ON tower_keycloak_memberships
    FOR EACH ROW EXECUTE FUNCTION tower_keycloak_membership_written();

CREATE FUNCTION tower_keycloak_exclusion_added() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    -- A grant that is under way would see no pair, and we would not see the grant.
    LOCK TABLE tower_keycloak_memberships IN SHARE MODE;
    INSERT INTO tower_keycloak_exclusive_holds SELECT * FROM tower_keycloak_due_holds
        WHERE kind = NEW.kind AND first_role = NEW.first_role AND second_role = NEW.second_role;
    RETURN NULL;
END $$;
CREATE TRIGGER tower_keycloak_exclusion_added AFTER INSERT ON tower_keycloak_exclusions
    FOR EACH ROW EXECUTE FUNCTION tower_keycloak_exclusion_added();
