-- How far each state folder's bus.jsonl has come, where several share one bus.
CREATE TABLE bus_exports (
    host          TEXT NOT NULL,
    folder        TEXT NOT NULL,
    last_seq      INTEGER NOT NULL,
    updated_at_ms INTEGER NOT NULL,
    PRIMARY KEY (host, folder)
);

-- What each outbox held at its relay's last beat.
CREATE TABLE bus_relays (
    host       TEXT NOT NULL,
    folder     TEXT NOT NULL,
    pending    INTEGER NOT NULL,
    conflicts  INTEGER NOT NULL,
    reachable  INTEGER NOT NULL,  -- the hub, from there
    seen_at_ms INTEGER NOT NULL,
    PRIMARY KEY (host, folder)
);
