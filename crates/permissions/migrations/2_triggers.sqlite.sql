CREATE TRIGGER tower_keycloak_membership_added AFTER INSERT ON tower_keycloak_memberships
BEGIN
    INSERT INTO tower_keycloak_exclusive_holds SELECT * FROM tower_keycloak_due_holds WHERE membership = NEW.id;
END;

CREATE TRIGGER tower_keycloak_membership_changed AFTER UPDATE ON tower_keycloak_memberships
BEGIN
    DELETE FROM tower_keycloak_exclusive_holds WHERE membership = NEW.id;
    INSERT INTO tower_keycloak_exclusive_holds SELECT * FROM tower_keycloak_due_holds WHERE membership = NEW.id;
END;

CREATE TRIGGER tower_keycloak_exclusion_added AFTER INSERT ON tower_keycloak_exclusions
BEGIN
    INSERT INTO tower_keycloak_exclusive_holds SELECT * FROM tower_keycloak_due_holds
        WHERE kind = NEW.kind AND first_role = NEW.first_role AND second_role = NEW.second_role;
END;
