-- A row holds the counts of one name in the bucket of `span` seconds from `start`, or of all time if both are 0.
CREATE TABLE counts (
    span BIGINT NOT NULL, kind TEXT NOT NULL, start BIGINT NOT NULL, name TEXT NOT NULL,
    connections BIGINT NOT NULL, requests BIGINT NOT NULL, blocked BIGINT NOT NULL, allowed BIGINT NOT NULL,
    intercepted BIGINT NOT NULL, bytes_in BIGINT NOT NULL, bytes_out BIGINT NOT NULL,
    PRIMARY KEY (span, kind, start, name)
) WITHOUT ROWID;
