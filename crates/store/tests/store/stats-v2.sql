-- What schema version 2 has beyond stats-v1.sql. Every release must open it, so this file never changes.
UPDATE schema_versions SET version = 2;
CREATE TABLE writers (writer TEXT PRIMARY KEY, batch BIGINT NOT NULL, saved_at BIGINT NOT NULL);
INSERT INTO writers VALUES ('0d2f6c1e-7b5a-4c39-9e84-61a0f3b7d2c5', 1, 1800000000);
CREATE TABLE buckets (span BIGINT NOT NULL, start BIGINT NOT NULL, written BIGINT NOT NULL, PRIMARY KEY (span, start));
INSERT INTO buckets VALUES (0, 0, 1), (60, 1800000000, 1), (3600, 1800000000, 1);
