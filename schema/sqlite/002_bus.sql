-- Every name outside the base tables starts with bus_, so none can collide with a user's table.

-- Who has used the bus, so that mail to a mistyped name gets a warning.
CREATE TABLE bus_agents (
    agent_id TEXT PRIMARY KEY,
    spawned  INTEGER NOT NULL DEFAULT 0,  -- made for a task, and retired with it
    retired  INTEGER NOT NULL DEFAULT 0,
    service  INTEGER NOT NULL DEFAULT 0,  -- beats, but reads no mail: a relay, say
    polls    INTEGER NOT NULL DEFAULT 0,  -- so that `prune` keeps broadcasts for it
    host     TEXT                         -- where it last beat
);

-- The fencing token of each row of task_claims. AUTOINCREMENT never reuses a number.
CREATE TABLE bus_tokens (
    token    INTEGER PRIMARY KEY AUTOINCREMENT,
    task_id  TEXT NOT NULL UNIQUE,
    lease_ms INTEGER NOT NULL  -- how far a renewal extends the lease
);
INSERT INTO bus_tokens (task_id, lease_ms)
SELECT task_id, lease_until_ms - claimed_at_ms FROM task_claims;

-- Triggers issue the tokens, so a claim made in plain SQL fences out the old holder too.
CREATE TRIGGER bus_claim_made AFTER INSERT ON task_claims
BEGIN
    DELETE FROM bus_tokens WHERE task_id = NEW.task_id;
    INSERT INTO bus_tokens (task_id, lease_ms)
    VALUES (NEW.task_id, NEW.lease_until_ms - NEW.claimed_at_ms);
END;

CREATE TRIGGER bus_claim_taken_over AFTER UPDATE OF claimed_by, claimed_at_ms ON task_claims
WHEN NEW.claimed_by <> OLD.claimed_by OR NEW.claimed_at_ms <> OLD.claimed_at_ms
BEGIN
    DELETE FROM bus_tokens WHERE task_id = NEW.task_id;
    INSERT INTO bus_tokens (task_id, lease_ms)
    VALUES (NEW.task_id, NEW.lease_until_ms - NEW.claimed_at_ms);
END;

CREATE TRIGGER bus_claim_released AFTER DELETE ON task_claims
BEGIN
    DELETE FROM bus_tokens WHERE task_id = OLD.task_id;
END;

-- Messages on which an agent's handler has failed.
CREATE TABLE bus_failed_deliveries (
    agent_id     TEXT NOT NULL,
    seq          INTEGER NOT NULL,
    -- retrying: still ahead of the cursor. dead: set aside. requeued: back in the inbox.
    status       TEXT NOT NULL,
    attempts     INTEGER NOT NULL,
    error        TEXT NOT NULL,
    failed_at_ms INTEGER NOT NULL,
    PRIMARY KEY (agent_id, seq)
);

-- The files that `snapshot` has written. The folder alone cannot say: it changes with the branch.
CREATE TABLE bus_segments (
    name      TEXT PRIMARY KEY,
    first_seq INTEGER NOT NULL,
    last_seq  INTEGER NOT NULL,
    messages  INTEGER NOT NULL
);
