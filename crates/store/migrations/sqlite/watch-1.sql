-- Times are microseconds since the Unix epoch, and truth values are 0 and 1.
CREATE TABLE tests (
    id INTEGER PRIMARY KEY,
    test_id TEXT NOT NULL UNIQUE,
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

-- A subtest has a row once it has a capture.
CREATE TABLE subtests (
    test BIGINT NOT NULL,
    number BIGINT NOT NULL,
    actual_tls_version BIGINT NOT NULL,
    has_failed BIGINT NOT NULL,
    has_dropped BIGINT NOT NULL,
    evidence TEXT NOT NULL,
    PRIMARY KEY (test, number)
) WITHOUT ROWID;

CREATE TABLE captures (
    id INTEGER PRIMARY KEY,
    test BIGINT NOT NULL,
    number BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX captures_by_subtest ON captures (test, number);

-- Triggers keep the summary true and clear up after a test. Unlike foreign keys, they hold when an operator deletes by hand.
CREATE TABLE outcomes (outcome TEXT PRIMARY KEY, tests BIGINT NOT NULL) WITHOUT ROWID;
INSERT INTO outcomes VALUES ('empty', 0), ('ok', 0), ('failed', 0), ('mitm', 0), ('downgraded', 0);

CREATE TRIGGER count_insert AFTER INSERT ON tests BEGIN
    UPDATE outcomes SET tests = tests + 1 WHERE outcome = NEW.outcome;
END;
CREATE TRIGGER count_update AFTER UPDATE OF outcome ON tests WHEN OLD.outcome <> NEW.outcome BEGIN
    UPDATE outcomes SET tests = tests - 1 WHERE outcome = OLD.outcome;
    UPDATE outcomes SET tests = tests + 1 WHERE outcome = NEW.outcome;
END;
CREATE TRIGGER clear_deleted AFTER DELETE ON tests BEGIN
    DELETE FROM subtests WHERE test = OLD.id;
    DELETE FROM captures WHERE test = OLD.id;
    UPDATE outcomes SET tests = tests - 1 WHERE outcome = OLD.outcome;
END;
