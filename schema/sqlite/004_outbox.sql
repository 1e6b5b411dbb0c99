-- What changes about an envelope. The write itself is the message to @outbox with the same id.
CREATE TABLE bus_outbox (
    id               TEXT PRIMARY KEY,
    position         INTEGER NOT NULL,  -- its place in line: its seq, or that of one it replaces
    status           TEXT NOT NULL,
    method           TEXT NOT NULL,
    path             TEXT NOT NULL,
    entities         TEXT NOT NULL,     -- those it is ordered on, each between two newlines
    session_id       TEXT,
    turn_id          TEXT,
    reserved_key     TEXT UNIQUE,       -- NULL once its caller was told that it failed
    wire_key         TEXT NOT NULL,     -- the key it is sent under
    wire_revisions   TEXT,              -- JSON: revisions that replace those in its body
    attempts         INTEGER NOT NULL,
    server_errors    INTEGER NOT NULL,  -- the attempts that count towards the limit
    doubted_409s     INTEGER NOT NULL,
    sent             INTEGER NOT NULL,  -- it has left this machine, so key and bytes are fixed
    unknown_since_ms INTEGER,           -- the first attempt that may or may not have landed
    retried          INTEGER NOT NULL,  -- by hand, after which it is never merged with another
    forced           INTEGER NOT NULL,
    hold             TEXT,              -- auth or throttled: the whole queue waits for its retry
    next_retry_ms    INTEGER NOT NULL,
    sender           TEXT,              -- the process that has it in flight
    last_error       TEXT,
    response         TEXT,              -- JSON, scrubbed
    hub_versions     TEXT,              -- JSON, scrubbed: what a conflict found
    superseded_by    TEXT,
    created_at_ms    INTEGER NOT NULL,
    queued_at_ms     INTEGER NOT NULL,  -- a retry by hand starts its time again
    updated_at_ms    INTEGER NOT NULL
);
CREATE INDEX bus_outbox_open ON bus_outbox (position, entities)
WHERE status IN ('queued', 'sending', 'conflict');
CREATE INDEX bus_outbox_holds ON bus_outbox (next_retry_ms) WHERE hold IS NOT NULL;
CREATE INDEX bus_outbox_superseded ON bus_outbox (superseded_by) WHERE superseded_by IS NOT NULL;

-- What the relay has seen of the hub. Losing it loses no write.
CREATE TABLE bus_hub_seen (
    kind       TEXT NOT NULL,  -- revision, own_writes or read
    path       TEXT NOT NULL,
    value      TEXT NOT NULL,  -- JSON
    seen_at_ms INTEGER NOT NULL,
    PRIMARY KEY (kind, path)
);
