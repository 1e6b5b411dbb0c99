-- On SQLite, blobs are files, and this version adds the outbox, which never leaves its host.
CREATE TABLE bus_blobs (
    name         TEXT COLLATE "C" PRIMARY KEY,
    data         BYTEA NOT NULL,
    stored_at_ms BIGINT NOT NULL
);
