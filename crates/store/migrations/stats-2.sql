-- The last batch that each run of overt has added.
CREATE TABLE writers (writer TEXT PRIMARY KEY, batch BIGINT NOT NULL, saved_at BIGINT NOT NULL);

-- Each bucket of `counts`, with how many names were written to it since it was last trimmed.
CREATE TABLE buckets (span BIGINT NOT NULL, start BIGINT NOT NULL, written BIGINT NOT NULL, PRIMARY KEY (span, start));
INSERT INTO buckets SELECT span, start, 0 FROM counts WHERE kind = 'total';
