-- A lease on a pattern of paths.
CREATE TABLE bus_reservations (
    lease_key TEXT PRIMARY KEY,  -- its row of task_claims
    pattern   TEXT NOT NULL,
    shared    INTEGER NOT NULL,
    task_id   TEXT               -- it ends with this task
);
CREATE INDEX bus_reservations_by_task ON bus_reservations (task_id);

-- How many messages each span of seqs holds for an address. Derived, and safe to empty.
CREATE TABLE bus_tallies (
    address  TEXT NOT NULL,  -- empty for broadcasts
    span     INTEGER NOT NULL,
    messages INTEGER NOT NULL,
    PRIMARY KEY (address, span)
);
