-- Times are milliseconds since 1970. Columns named `sealed_*` are encrypted and bound to their row.

CREATE TABLE repositories (
    name TEXT PRIMARY KEY
);
INSERT INTO repositories VALUES ('default');

CREATE TABLE repository_uris (
    uri TEXT PRIMARY KEY,
    repository TEXT NOT NULL REFERENCES repositories (name) ON DELETE CASCADE
);

CREATE TABLE voiceprints (
    repository TEXT NOT NULL REFERENCES repositories (name),
    id TEXT NOT NULL,
    -- The sequence number of the change that last wrote the template.
    revision BIGINT NOT NULL,
    model TEXT NOT NULL,
    sealed_template $BYTES NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    rejections BIGINT NOT NULL DEFAULT 0,
    locked_until BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (repository, id)
);

-- Kept so that a voiceprint can be rebuilt for another model.
CREATE TABLE enrolment_audio (
    repository TEXT NOT NULL,
    voiceprint TEXT NOT NULL,
    position BIGINT NOT NULL,
    sealed_wav $BYTES NOT NULL,
    PRIMARY KEY (repository, voiceprint, position),
    FOREIGN KEY (repository, voiceprint) REFERENCES voiceprints (repository, id) ON DELETE CASCADE
);

CREATE TABLE changes (
    sequence BIGINT PRIMARY KEY,
    at BIGINT NOT NULL,
    kind TEXT NOT NULL,
    actor TEXT NOT NULL,
    repository TEXT NOT NULL,
    voiceprint TEXT NOT NULL
);

-- One row. A writer updates it first, so changes commit in the order of their numbers, without gaps.
CREATE TABLE last_change (
    sequence BIGINT NOT NULL
);
INSERT INTO last_change VALUES (0);

CREATE TABLE waveforms (
    -- The token itself is only in the URI, so a copy of the database gives no way to download.
    token_hash TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    size BIGINT NOT NULL,
    media_type TEXT NOT NULL,
    sealed_content $BYTES NOT NULL
);
CREATE INDEX waveforms_by_expiry ON waveforms (expires_at, size);
CREATE INDEX waveforms_by_owner ON waveforms (owner);
