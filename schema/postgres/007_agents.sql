-- The columns are explained in ../sqlite/007_agents.sql.

CREATE TABLE bus_reservations (
    lease_key TEXT PRIMARY KEY,
    pattern   TEXT NOT NULL,
    shared    BIGINT NOT NULL,
    task_id   TEXT
);
CREATE INDEX bus_reservations_by_task ON bus_reservations (task_id);

CREATE TABLE bus_tallies (
    address  TEXT NOT NULL,
    span     BIGINT NOT NULL,
    messages BIGINT NOT NULL,
    PRIMARY KEY (address, span)
);
