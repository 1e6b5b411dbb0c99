-- The columns are explained in ../sqlite/006_hosts.sql.

CREATE TABLE bus_exports (
    host          TEXT COLLATE "C" NOT NULL,
    folder        TEXT NOT NULL,
    last_seq      BIGINT NOT NULL,
    updated_at_ms BIGINT NOT NULL,
    PRIMARY KEY (host, folder)
);

CREATE TABLE bus_relays (
    host       TEXT COLLATE "C" NOT NULL,
    folder     TEXT NOT NULL,
    pending    BIGINT NOT NULL,
    conflicts  BIGINT NOT NULL,
    reachable  BIGINT NOT NULL,
    seen_at_ms BIGINT NOT NULL,
    PRIMARY KEY (host, folder)
);
