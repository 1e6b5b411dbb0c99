-- The base tables. Any program may read and write them, or create them itself: hence
-- IF NOT EXISTS. Later migrations leave their columns alone. Times are epoch milliseconds.

CREATE TABLE IF NOT EXISTS messages (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    id             TEXT NOT NULL UNIQUE,
    ts_ms          INTEGER NOT NULL,
    from_agent     TEXT NOT NULL,
    to_agent       TEXT,  -- NULL is a broadcast
    type           TEXT NOT NULL,
    correlation_id TEXT,
    in_reply_to    TEXT,
    payload        TEXT,  -- JSON
    payload_ref    TEXT,  -- the name of a blob that holds the JSON
    CHECK (payload IS NULL OR payload_ref IS NULL)
);
CREATE INDEX IF NOT EXISTS idx_messages_to_seq ON messages (to_agent, seq);
CREATE INDEX IF NOT EXISTS idx_messages_correlation_seq ON messages (correlation_id, seq)
WHERE correlation_id IS NOT NULL;
CREATE INDEX IF NOT EXISTS idx_messages_type_from_ts ON messages (type, from_agent, ts_ms);

CREATE TABLE IF NOT EXISTS cursors (
    agent_id       TEXT PRIMARY KEY,
    last_acked_seq INTEGER NOT NULL DEFAULT 0,
    updated_at_ms  INTEGER NOT NULL
);

CREATE TABLE IF NOT EXISTS heartbeats (
    agent_id     TEXT PRIMARY KEY,
    ts_ms        INTEGER NOT NULL,
    status       TEXT NOT NULL,  -- idle, working or blocked
    current_task TEXT,
    progress     REAL            -- 0 to 1
);

CREATE TABLE IF NOT EXISTS task_claims (
    task_id        TEXT PRIMARY KEY,
    claimed_by     TEXT NOT NULL,
    claimed_at_ms  INTEGER NOT NULL,
    lease_until_ms INTEGER NOT NULL
);

CREATE TABLE IF NOT EXISTS meta (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE IF NOT EXISTS export_state (
    id       INTEGER PRIMARY KEY CHECK (id = 1),
    last_seq INTEGER NOT NULL
);
INSERT OR IGNORE INTO export_state (id, last_seq) VALUES (1, 0);
