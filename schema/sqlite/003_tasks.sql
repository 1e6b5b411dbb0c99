-- A task's lease is the row of task_claims with the same task_id.
CREATE TABLE bus_tasks (
    number        INTEGER PRIMARY KEY AUTOINCREMENT,  -- order of creation, whatever the clock did
    task_id       TEXT NOT NULL UNIQUE,
    state         TEXT NOT NULL,
    description   TEXT NOT NULL,
    owner         TEXT NOT NULL,  -- who made it, and is asked for the review
    worker        TEXT,
    token         INTEGER,        -- of the worker's lease; NULL until it starts
    branch        TEXT,           -- NULL, like target and worktree, for a task outside git
    target        TEXT,
    worktree      TEXT,           -- a folder name under worktrees/, so the repository can move
    needs_review  INTEGER NOT NULL,
    commit_id     TEXT,           -- the commit under review, or approved
    merge_commit  TEXT,
    reason        TEXT,           -- why it came back, or ended
    last_command  TEXT NOT NULL,  -- what led to this state, so that a repeat is recognised
    created_at_ms INTEGER NOT NULL,
    updated_at_ms INTEGER NOT NULL,
    from_queue    INTEGER NOT NULL,  -- made by `add`, so it goes back there when its lease is lost
    priority      INTEGER NOT NULL,
    serial_key    TEXT,              -- tasks that share it run one at a time
    attempts      INTEGER NOT NULL,
    max_attempts  INTEGER,           -- NULL follows the setting
    not_before_ms INTEGER NOT NULL,  -- the end of its backoff
    feedback      TEXT,              -- what the next attempt must put right
    note          TEXT,              -- what its worker last reported
    -- Derived: a dependency, its key or a pause holds it back. So `next` skips none of them.
    held          INTEGER NOT NULL DEFAULT 1
);
CREATE INDEX bus_tasks_by_worker ON bus_tasks (worker, state);
CREATE INDEX bus_tasks_by_worker_and_time ON bus_tasks (worker, updated_at_ms);
CREATE INDEX bus_tasks_by_state ON bus_tasks (state, held, priority DESC, number);
CREATE INDEX bus_tasks_by_key ON bus_tasks (serial_key, state, number) WHERE serial_key IS NOT NULL;
CREATE INDEX bus_tasks_by_target ON bus_tasks (target, state) WHERE target IS NOT NULL;

CREATE TABLE bus_dependencies (
    task_id  TEXT NOT NULL REFERENCES bus_tasks (task_id),
    after_id TEXT NOT NULL REFERENCES bus_tasks (task_id),
    PRIMARY KEY (task_id, after_id)
);
CREATE INDEX bus_dependencies_by_after ON bus_dependencies (after_id);

-- Every worktree that a task has had. It gets a new one each time it changes hands.
CREATE TABLE bus_worktrees (
    name           TEXT PRIMARY KEY,
    task_id        TEXT NOT NULL REFERENCES bus_tasks (task_id),
    worker         TEXT NOT NULL,
    ready          INTEGER NOT NULL,  -- checked out, and spawn.setup has run
    stale_token    INTEGER,           -- set when superseded: the token it stays bound to
    carried_commit TEXT               -- what the next worktree took over from it
);
CREATE INDEX bus_worktrees_by_task ON bus_worktrees (task_id);

CREATE INDEX bus_heartbeats_by_task ON heartbeats (current_task) WHERE current_task IS NOT NULL;
