-- As in SQLite, whose order of text is that of "C".
CREATE TABLE tests (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    test_id TEXT COLLATE "C" NOT NULL UNIQUE,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    client_ip TEXT NOT NULL,
    isp TEXT,
    client_version TEXT NOT NULL,
    flash_version TEXT NOT NULL,
    user_agent TEXT NOT NULL,
    user_comment TEXT NOT NULL,
    is_pending BIGINT NOT NULL,
    has_failed BIGINT NOT NULL,
    outcome TEXT NOT NULL
);
CREATE INDEX tests_by_age ON tests (created_at, test_id);

CREATE TABLE subtests (
    test BIGINT NOT NULL REFERENCES tests ON DELETE CASCADE,
    number BIGINT NOT NULL,
    actual_tls_version BIGINT NOT NULL,
    has_failed BIGINT NOT NULL,
    has_dropped BIGINT NOT NULL,
    evidence TEXT NOT NULL,
    PRIMARY KEY (test, number)
);

CREATE TABLE captures (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    test BIGINT NOT NULL REFERENCES tests ON DELETE CASCADE,
    number BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX captures_by_subtest ON captures (test, number);

CREATE TABLE outcomes (outcome TEXT PRIMARY KEY, tests BIGINT NOT NULL);
INSERT INTO outcomes VALUES ('empty', 0), ('ok', 0), ('failed', 0), ('mitm', 0), ('downgraded', 0);

-- OLD is null for an insert, and NEW for a delete.
CREATE FUNCTION count_outcome() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF OLD.outcome IS DISTINCT FROM NEW.outcome THEN
        UPDATE outcomes SET tests = tests - 1 WHERE outcome = OLD.outcome;
        UPDATE outcomes SET tests = tests + 1 WHERE outcome = NEW.outcome;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER count_outcome AFTER INSERT OR UPDATE OF outcome OR DELETE ON tests
    FOR EACH ROW EXECUTE FUNCTION count_outcome();
