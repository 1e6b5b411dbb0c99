-- IdempotencyMiddleware's own database, which lives with the service and not with a bus.
CREATE TABLE IF NOT EXISTS idempotency_keys (
    key              TEXT PRIMARY KEY,
    method           TEXT NOT NULL,
    path             TEXT NOT NULL,
    request_hash     TEXT NOT NULL,
    source           TEXT,
    runner           TEXT NOT NULL,  -- the process that runs, or ran, the request
    response_status  INTEGER,        -- NULL while it runs
    response_headers TEXT,           -- JSON
    response_body    BLOB,
    first_seen_ms    INTEGER NOT NULL,
    last_seen_ms     INTEGER NOT NULL,
    expires_ms       INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS idempotency_keys_expiry ON idempotency_keys (expires_ms);
