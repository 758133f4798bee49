-- stats.db at schema version 1. Every release must open it, so this file never changes.
CREATE TABLE schema_versions (component TEXT PRIMARY KEY, version BIGINT NOT NULL);
INSERT INTO schema_versions VALUES ('stats', 1);
CREATE TABLE counts (
    span BIGINT NOT NULL, kind TEXT NOT NULL, start BIGINT NOT NULL, name TEXT NOT NULL,
    connections BIGINT NOT NULL, requests BIGINT NOT NULL, blocked BIGINT NOT NULL, allowed BIGINT NOT NULL,
    intercepted BIGINT NOT NULL, bytes_in BIGINT NOT NULL, bytes_out BIGINT NOT NULL,
    PRIMARY KEY (span, kind, start, name)
) WITHOUT ROWID;
INSERT INTO counts
SELECT buckets.column1, names.column1, buckets.column2, names.column2, 1, 2, 3, 4, 5, 6, 7
FROM (VALUES (0, 0), (60, 1800000000), (3600, 1800000000)) AS buckets,
     (VALUES ('total', ''), ('domain', 'a.test'), ('client', '::1')) AS names;
