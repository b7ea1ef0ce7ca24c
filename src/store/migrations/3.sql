-- Where an identifier is not in Unicode's composed form (NFC), that form; otherwise empty.
ALTER TABLE voiceprints ADD COLUMN composed $TEXT NOT NULL DEFAULT '';
ALTER TABLE consents ADD COLUMN composed $TEXT NOT NULL DEFAULT '';
ALTER TABLE resources ADD COLUMN composed $TEXT NOT NULL DEFAULT '';
CREATE INDEX voiceprints_by_composed ON voiceprints (repository, composed) WHERE composed <> '';
CREATE INDEX consents_by_composed ON consents (repository, composed) WHERE composed <> '';
CREATE INDEX resources_by_composed ON resources (repository, composed) WHERE composed <> '';

-- Identifiers whose voiceprints were erased while suspended. None can be enrolled until an operator resumes it.
CREATE TABLE suspended_identifiers (
    repository $TEXT NOT NULL REFERENCES repositories (name) ON DELETE CASCADE,
    id $TEXT NOT NULL,
    composed $TEXT NOT NULL,
    PRIMARY KEY (repository, id)
);
CREATE INDEX suspended_identifiers_by_composed ON suspended_identifiers (repository, composed) WHERE composed <> '';

-- URIs and names that once led to a repository. A call to one creates nothing.
CREATE TABLE retired_uris (
    uri $TEXT PRIMARY KEY,
    repository $TEXT NOT NULL
);

-- 1 or 0; or -1 if misses count unless they come from loopback.
ALTER TABLE tokens ADD COLUMN lockout BIGINT NOT NULL DEFAULT -1;
-- The names, with spaces between them, of the only repositories that it reaches. It is empty for all.
ALTER TABLE tokens ADD COLUMN repositories $TEXT NOT NULL DEFAULT '';
-- Whether it is the token in a node's data folder on a shared database, which works only while that node runs.
ALTER TABLE tokens ADD COLUMN of_node BIGINT NOT NULL DEFAULT 0;

-- It changes with the repository's row in `learned_scales`, and is 0 if there is none.
ALTER TABLE repositories ADD COLUMN scale_revision BIGINT NOT NULL DEFAULT 0;

-- JSON: which voiceprints a repository's scale was learned from, and what was learned. It holds no voice.
CREATE TABLE learned_scales (
    repository $TEXT PRIMARY KEY REFERENCES repositories (name) ON DELETE CASCADE,
    sealed $BYTES NOT NULL
);

-- The embedding of each voiceprint's last accepted call, for the latest few hundred in a repository.
CREATE TABLE recent_callers (
    repository $TEXT NOT NULL,
    voiceprint $TEXT NOT NULL,
    model $TEXT NOT NULL,
    at BIGINT NOT NULL,
    sealed $BYTES NOT NULL,
    PRIMARY KEY (repository, voiceprint),
    FOREIGN KEY (repository, voiceprint) REFERENCES voiceprints (repository, id) ON DELETE CASCADE
);

-- It grows with whatever a verdict rests on. A verdict is stored only if it is still what the judge saw.
ALTER TABLE voiceprints ADD COLUMN version BIGINT NOT NULL DEFAULT 0;

-- On PostgreSQL, entries that are durable and wait to be chained into `changes`.
CREATE TABLE pending_entries (
    -- By the database's clock; and the entry's place among those of its statement.
    microseconds BIGINT NOT NULL,
    place BIGINT NOT NULL,
    kind $TEXT NOT NULL,
    actor $TEXT NOT NULL,
    repository $TEXT NOT NULL,
    voiceprint $TEXT NOT NULL,
    detail $TEXT NOT NULL
);
CREATE INDEX pending_entries_by_time ON pending_entries (microseconds);

-- From now on it is always later than the last entry.
UPDATE last_change SET at = 1 + COALESCE((SELECT MAX(at) FROM changes), 0);

CREATE INDEX changes_of_kind ON changes (kind, sequence);
CREATE INDEX changes_of_actor ON changes (actor, sequence);
CREATE INDEX changes_of_repository ON changes (repository, sequence);
CREATE INDEX consents_opted_out ON consents (repository, id) WHERE state = 'opted-out';
-- It must cover the query, or SQLite reads all of a repository's memberships in its place.
DROP INDEX groups_by_member;
CREATE INDEX groups_by_member ON group_members (repository, voiceprint, group_name);

-- Bulk changes that are under way. `name` tells two of a kind in one repository apart.
CREATE TABLE tasks (
    kind $TEXT NOT NULL,
    repository $TEXT NOT NULL,
    name $TEXT NOT NULL,
    done BIGINT NOT NULL,
    total BIGINT NOT NULL,
    started_at BIGINT NOT NULL,
    PRIMARY KEY (kind, repository, name)
);
-- Such a row counts as gone, and stays only until a task has removed what refers to it.
ALTER TABLE repositories ADD COLUMN deleted BIGINT NOT NULL DEFAULT 0;
ALTER TABLE voiceprint_groups ADD COLUMN deleted BIGINT NOT NULL DEFAULT 0;

-- On PostgreSQL, a copy of each live call's status for the other nodes. It holds no voice.
CREATE TABLE streams (
    id $TEXT PRIMARY KEY,
    node $TEXT NOT NULL,
    -- Keyed digests of its call identifiers and its caller's number, with spaces between them.
    tags $TEXT NOT NULL,
    -- 0 until it has ended.
    kept_until BIGINT NOT NULL,
    sealed $BYTES NOT NULL
);

CREATE TABLE stream_nodes (
    node $TEXT PRIMARY KEY,
    alive_until BIGINT NOT NULL
);

-- A claim that waits for a stream's own node, and then the reply.
CREATE TABLE stream_orders (
    ticket $TEXT PRIMARY KEY,
    node $TEXT NOT NULL,
    -- 'left', 'taken' or 'answered'.
    state $TEXT NOT NULL,
    at BIGINT NOT NULL,
    sealed $BYTES NOT NULL
);

-- Single-use tokens and signatures' nonces that have been used.
CREATE TABLE spent_secrets (
    hash $TEXT PRIMARY KEY,
    until BIGINT NOT NULL
);

CREATE TABLE webhooks (
    name $TEXT PRIMARY KEY,
    url $TEXT NOT NULL,
    -- Each has names with spaces between them, and is empty for all.
    events $TEXT NOT NULL,
    repositories $TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    -- The last change that needs nothing more; and the failures of the event after it.
    seen BIGINT NOT NULL,
    failures BIGINT NOT NULL,
    last_error $TEXT NOT NULL,
    -- A node's lease, or the pause after a failure.
    held_until BIGINT NOT NULL,
    -- The key that signs its events.
    sealed $BYTES NOT NULL
);

-- The review queue. A row is made with the audit entry whose number it has, and keeps a copy of it.
CREATE TABLE reviews (
    sequence BIGINT PRIMARY KEY,
    at BIGINT NOT NULL,
    kind $TEXT NOT NULL,
    actor $TEXT NOT NULL,
    repository $TEXT NOT NULL,
    call $TEXT NOT NULL,
    voiceprint $TEXT NOT NULL,
    -- For a watchlist hit: the list, and who the caller claimed to be. A duplicate voice has its best match as the latter.
    watchlist $TEXT NOT NULL,
    claimed $TEXT NOT NULL,
    detail $TEXT NOT NULL,
    -- 'open', 'confirmed' or 'dismissed'; and as JSON, who said so and what was done. That is empty while it is open.
    state $TEXT NOT NULL DEFAULT 'open',
    resolution $TEXT NOT NULL DEFAULT '',
    UNIQUE (call, kind, repository, voiceprint, watchlist)
);
CREATE INDEX reviews_by_state ON reviews (state, sequence);
CREATE INDEX reviews_of_repository ON reviews (repository, sequence);
CREATE INDEX reviews_of_voiceprint ON reviews (voiceprint, sequence);
CREATE INDEX reviews_of_claim ON reviews (claimed, sequence);

-- How many calls came to each outcome, in the hour that begins at `hour`.
CREATE TABLE activity (
    hour BIGINT NOT NULL,
    repository $TEXT NOT NULL,
    outcome $TEXT NOT NULL,
    calls BIGINT NOT NULL,
    PRIMARY KEY (hour, repository, outcome)
);
