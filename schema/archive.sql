-- archive.db: messages that are no longer mail. The first ten columns are those of `messages`,
-- except that a payload which was in a blob is here in full, beside that blob's name.
CREATE TABLE IF NOT EXISTS messages (
    seq            INTEGER NOT NULL,
    id             TEXT NOT NULL,
    ts_ms          INTEGER NOT NULL,
    from_agent     TEXT NOT NULL,
    to_agent       TEXT,
    type           TEXT NOT NULL,
    correlation_id TEXT,
    in_reply_to    TEXT,
    payload        TEXT,
    payload_ref    TEXT,
    in_log         INTEGER NOT NULL,     -- imported, and not pruned yet
    arrival        INTEGER PRIMARY KEY,
    UNIQUE (id, seq)                     -- an id can be used again once it has left the bus
);
CREATE INDEX IF NOT EXISTS by_seq ON messages (seq);
CREATE INDEX IF NOT EXISTS still_in_log ON messages (seq) WHERE in_log = 1;
CREATE INDEX IF NOT EXISTS by_thread ON messages (correlation_id, seq) WHERE correlation_id IS NOT NULL;

-- The segments that others wrote, and the messages that they hold, which ours must not repeat.
CREATE TABLE IF NOT EXISTS segments_read (name TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS recorded (id TEXT PRIMARY KEY) WITHOUT ROWID;

PRAGMA user_version = 1;
