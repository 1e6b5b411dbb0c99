-- The columns are explained in ../sqlite/005_workers.sql.

CREATE TABLE bus_supervisors (
    id         TEXT COLLATE "C" PRIMARY KEY,
    agent_id   TEXT COLLATE "C" NOT NULL,
    host       TEXT COLLATE "C" NOT NULL,
    folder     TEXT NOT NULL,
    pid        BIGINT NOT NULL,
    reached    TEXT NOT NULL,
    seen_at_ms BIGINT NOT NULL,
    task_id    TEXT COLLATE "C" UNIQUE,
    turn_id    TEXT
);
CREATE INDEX bus_supervisors_by_agent ON bus_supervisors (agent_id);

CREATE TABLE bus_controls (
    scope        TEXT NOT NULL,
    name         TEXT COLLATE "C" NOT NULL,
    desired      TEXT NOT NULL,
    requested_by TEXT NOT NULL,
    PRIMARY KEY (scope, name)
);

CREATE TABLE bus_steps (
    task_id        TEXT COLLATE "C" NOT NULL REFERENCES bus_tasks (task_id),
    step_key       TEXT NOT NULL,
    result_ref     TEXT NOT NULL,
    is_json        BIGINT NOT NULL,
    finished_at_ms BIGINT NOT NULL,
    PRIMARY KEY (task_id, step_key)
);

CREATE TABLE bus_clocks (
    host         TEXT COLLATE "C" PRIMARY KEY,
    offset_ms    BIGINT NOT NULL,
    jumped_at_ms BIGINT NOT NULL
);
