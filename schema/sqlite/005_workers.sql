-- Each running `run`, and each slot of a `work`.
CREATE TABLE bus_supervisors (
    id         TEXT PRIMARY KEY,  -- the name of the file that it keeps locked while it lives
    agent_id   TEXT NOT NULL,
    host       TEXT NOT NULL,
    folder     TEXT NOT NULL,     -- its state folder, where that file is
    pid        INTEGER NOT NULL,
    reached    TEXT NOT NULL,     -- running or paused
    seen_at_ms INTEGER NOT NULL,
    task_id    TEXT UNIQUE,
    turn_id    TEXT
);
CREATE INDEX bus_supervisors_by_agent ON bus_supervisors (agent_id);

-- What `pause` and `kill` ask for. No row means running.
CREATE TABLE bus_controls (
    scope        TEXT NOT NULL,  -- task, agent, supervisor or all
    name         TEXT NOT NULL,
    desired      TEXT NOT NULL,  -- paused or killed
    requested_by TEXT NOT NULL,
    PRIMARY KEY (scope, name)
);

CREATE TABLE bus_steps (
    task_id        TEXT NOT NULL REFERENCES bus_tasks (task_id),
    step_key       TEXT NOT NULL,
    result_ref     TEXT NOT NULL,     -- a blob
    is_json        INTEGER NOT NULL,  -- a function's value, and not a command's output
    finished_at_ms INTEGER NOT NULL,
    PRIMARY KEY (task_id, step_key)
);

-- How a sleep or a jump of the clock is noticed.
CREATE TABLE bus_clocks (
    host         TEXT PRIMARY KEY,
    offset_ms    INTEGER NOT NULL,  -- the bus's clock minus the time that the host has been awake
    jumped_at_ms INTEGER NOT NULL
);
