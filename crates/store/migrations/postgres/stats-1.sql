-- As in SQLite, whose order of text is that of "C". Room in each page lets an update leave the index alone.
CREATE TABLE counts (
    span BIGINT NOT NULL, kind TEXT COLLATE "C" NOT NULL, start BIGINT NOT NULL, name TEXT COLLATE "C" NOT NULL,
    connections BIGINT NOT NULL, requests BIGINT NOT NULL, blocked BIGINT NOT NULL, allowed BIGINT NOT NULL,
    intercepted BIGINT NOT NULL, bytes_in BIGINT NOT NULL, bytes_out BIGINT NOT NULL,
    PRIMARY KEY (span, kind, start, name)
) WITH (fillfactor = 70);
