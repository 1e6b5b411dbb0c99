SELECT pg_catalog.set_config('search_path', '', false);
CREATE SCHEMA released_bus;
CREATE FUNCTION released_bus.bus_draw_token() RETURNS bigint
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'released_bus', 'pg_temp'
    AS $$
BEGIN
    RETURN nextval(pg_get_serial_sequence('bus_tokens', 'token'));
END $$;
CREATE FUNCTION released_bus.bus_issue_token() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'released_bus', 'pg_temp'
    AS $$
DECLARE
    lease_key text := COALESCE(NEW.task_id, OLD.task_id);
    its_slot integer := hashtextextended(lease_key, 0) & 1023;
    drawn bigint := NULLIF(current_setting('agentbus.token', true), '');
BEGIN
    WITH ended AS (DELETE FROM bus_tokens WHERE task_id = lease_key RETURNING token)
    INSERT INTO bus_ended_tokens SELECT its_slot, token FROM ended
    ON CONFLICT (slot) DO UPDATE SET token = GREATEST(bus_ended_tokens.token, excluded.token);
    IF TG_OP = 'DELETE' THEN
        RETURN NULL;
    END IF;
    IF drawn IS NOT NULL THEN
        PERFORM set_config('agentbus.token', '', true), bus_require(
            NOT EXISTS (SELECT 1 FROM bus_ended_tokens WHERE slot = its_slot AND token >= drawn)
        );
    END IF;
    INSERT INTO bus_tokens (token, task_id, lease_ms)
    VALUES (COALESCE(drawn, bus_draw_token()), lease_key, NEW.lease_until_ms - NEW.claimed_at_ms);
    RETURN NULL;
END $$;
CREATE FUNCTION released_bus.bus_refuse_old_supervisor() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'released_bus'
    AS $$
BEGIN
    IF COALESCE(NULLIF(current_setting('agentbus.schema_version', true), ''), '0')::integer
        < (SELECT value::integer FROM meta WHERE key = 'schema_version')
    THEN
        RAISE undefined_table USING MESSAGE =
            'the bus has been upgraded. Upgrade agentbus on this host, and start it again';
    END IF;
    RETURN NEW;
END $$;
CREATE FUNCTION released_bus.bus_require(unchanged boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF unchanged IS NOT TRUE THEN
        RAISE serialization_failure USING MESSAGE = 'agentbus will repeat this transaction';
    END IF;
END $$;
CREATE FUNCTION released_bus.bus_take_turn() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(TG_TABLE_SCHEMA::text, 0));
    RETURN NULL;
END $$;
CREATE TABLE released_bus.bus_agents (
    agent_id text NOT NULL COLLATE pg_catalog."C",
    spawned bigint DEFAULT 0 NOT NULL,
    retired bigint DEFAULT 0 NOT NULL,
    service bigint DEFAULT 0 NOT NULL,
    polls bigint DEFAULT 0 NOT NULL,
    host text COLLATE pg_catalog."C"
);
CREATE TABLE released_bus.bus_blobs (
    name text NOT NULL COLLATE pg_catalog."C",
    data bytea NOT NULL,
    stored_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.bus_clocks (
    host text NOT NULL COLLATE pg_catalog."C",
    offset_ms bigint NOT NULL,
    jumped_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.bus_controls (
    scope text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    desired text NOT NULL,
    requested_by text NOT NULL
);
CREATE TABLE released_bus.bus_dependencies (
    task_id text NOT NULL COLLATE pg_catalog."C",
    after_id text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE released_bus.bus_ended_tokens (
    slot integer NOT NULL,
    token bigint NOT NULL
);
CREATE TABLE released_bus.bus_exports (
    host text NOT NULL COLLATE pg_catalog."C",
    folder text NOT NULL,
    last_seq bigint NOT NULL,
    updated_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.bus_failed_deliveries (
    agent_id text NOT NULL COLLATE pg_catalog."C",
    seq bigint NOT NULL,
    status text NOT NULL,
    attempts bigint NOT NULL,
    error text NOT NULL,
    failed_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.bus_relays (
    host text NOT NULL COLLATE pg_catalog."C",
    folder text NOT NULL,
    pending bigint NOT NULL,
    conflicts bigint NOT NULL,
    reachable bigint NOT NULL,
    seen_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.bus_reservations (
    lease_key text NOT NULL,
    pattern text NOT NULL,
    shared bigint NOT NULL,
    task_id text
);
CREATE TABLE released_bus.bus_segments (
    name text NOT NULL COLLATE pg_catalog."C",
    first_seq bigint NOT NULL,
    last_seq bigint NOT NULL,
    messages bigint NOT NULL
);
CREATE TABLE released_bus.bus_steps (
    task_id text NOT NULL COLLATE pg_catalog."C",
    step_key text NOT NULL,
    result_ref text NOT NULL,
    is_json bigint NOT NULL,
    finished_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.bus_supervisors (
    id text NOT NULL COLLATE pg_catalog."C",
    agent_id text NOT NULL COLLATE pg_catalog."C",
    host text NOT NULL COLLATE pg_catalog."C",
    folder text NOT NULL,
    pid bigint NOT NULL,
    reached text NOT NULL,
    seen_at_ms bigint NOT NULL,
    task_id text COLLATE pg_catalog."C",
    turn_id text,
    client text
);
CREATE TABLE released_bus.bus_tallies (
    address text NOT NULL,
    span bigint NOT NULL,
    messages bigint NOT NULL
);
CREATE TABLE released_bus.bus_tasks (
    number bigint NOT NULL,
    task_id text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL,
    description text NOT NULL,
    owner text NOT NULL,
    worker text COLLATE pg_catalog."C",
    token bigint,
    branch text,
    target text,
    worktree text COLLATE pg_catalog."C",
    needs_review bigint NOT NULL,
    commit_id text,
    merge_commit text,
    reason text,
    last_command text NOT NULL,
    created_at_ms bigint NOT NULL,
    updated_at_ms bigint NOT NULL,
    from_queue bigint NOT NULL,
    priority bigint NOT NULL,
    serial_key text,
    attempts bigint NOT NULL,
    max_attempts bigint,
    not_before_ms bigint NOT NULL,
    feedback text,
    note text,
    held bigint DEFAULT 1 NOT NULL,
    blocked text,
    failure text
);
ALTER TABLE released_bus.bus_tasks ALTER COLUMN number ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME released_bus.bus_tasks_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE released_bus.bus_tokens (
    token bigint NOT NULL,
    task_id text NOT NULL COLLATE pg_catalog."C",
    lease_ms bigint NOT NULL
);
ALTER TABLE released_bus.bus_tokens ALTER COLUMN token ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME released_bus.bus_tokens_token_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE released_bus.bus_worktrees (
    name text NOT NULL COLLATE pg_catalog."C",
    task_id text NOT NULL COLLATE pg_catalog."C",
    worker text NOT NULL COLLATE pg_catalog."C",
    ready bigint NOT NULL,
    stale_token bigint,
    carried_commit text
);
CREATE TABLE released_bus.cursors (
    agent_id text NOT NULL COLLATE pg_catalog."C",
    last_acked_seq bigint DEFAULT 0 NOT NULL,
    updated_at_ms bigint NOT NULL
);
CREATE TABLE released_bus.export_state (
    id bigint NOT NULL,
    last_seq bigint NOT NULL,
    CONSTRAINT export_state_id_check CHECK ((id = 1))
);
CREATE TABLE released_bus.heartbeats (
    agent_id text NOT NULL COLLATE pg_catalog."C",
    ts_ms bigint NOT NULL,
    status text NOT NULL,
    current_task text,
    progress double precision
);
CREATE TABLE released_bus.messages (
    seq bigint NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    ts_ms bigint NOT NULL,
    from_agent text NOT NULL COLLATE pg_catalog."C",
    to_agent text COLLATE pg_catalog."C",
    type text NOT NULL,
    correlation_id text COLLATE pg_catalog."C",
    in_reply_to text,
    payload text,
    payload_ref text,
    CONSTRAINT messages_check CHECK (((payload IS NULL) OR (payload_ref IS NULL)))
);
ALTER TABLE released_bus.messages ALTER COLUMN seq ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME released_bus.messages_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE released_bus.meta (
    key text NOT NULL,
    value text NOT NULL
);
CREATE TABLE released_bus.task_claims (
    task_id text NOT NULL COLLATE pg_catalog."C",
    claimed_by text NOT NULL COLLATE pg_catalog."C",
    claimed_at_ms bigint NOT NULL,
    lease_until_ms bigint NOT NULL
);
INSERT INTO released_bus.bus_agents VALUES ('orchestrator', 0, 0, 0, 0, NULL);
INSERT INTO released_bus.bus_agents VALUES ('reader', 0, 0, 0, 1, 'example');
INSERT INTO released_bus.bus_agents VALUES ('worker-merged', 1, 1, 0, 0, 'example');
INSERT INTO released_bus.bus_agents VALUES ('worker-reviewed', 1, 0, 0, 0, 'example');
INSERT INTO released_bus.bus_agents VALUES ('worker-open', 1, 0, 0, 0, 'example');
INSERT INTO released_bus.bus_agents VALUES ('worker-orphan', 1, 0, 0, 0, 'example');
INSERT INTO released_bus.bus_agents VALUES ('relay-example', 0, 0, 1, 0, 'example');
INSERT INTO released_bus.bus_blobs VALUES ('sha256-818d338c481aca4d9b809fd65a44682d7684a8c99c3c7e9134b2eef5dcda1e66', '\x5b227979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979225d', 1798186005776);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-85f6cb2f4cd2d47b296e200f2ac5f7927ff793cdbeeda87e87d9f6debcb274e0', '\x7b2270726f6d7074223a224120707269766174652070726f6d7074222c226167656e74223a226f7263686573747261746f72222c226f726967696e223a2273656e74222c2273657373696f6e5f6964223a6e756c6c2c226d6f64656c223a6e756c6c2c22776f726b7370616365223a222f746d702f746d7035696b676f6230392f70726f6a656374222c226174746163686d656e7473223a5b5d2c227461736b223a6e756c6c2c2270726f63657373223a6e756c6c7d', 1798186005777);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-73475cb40a568e8da8a045ced110137e159f890ac4da883b6b17dc651b3a8049', '\x3432', 1798186005777);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-bbc1298ad6616484c5311a1024ab075edea3e40e254f0c690d8c17d49a30bac0', '\x7b2270726f6d7074223a22222c226167656e74223a22776f726b65722d6f727068616e222c226f726967696e223a2273757065727669736564222c2273657373696f6e5f6964223a6e756c6c2c226d6f64656c223a6e756c6c2c22776f726b7370616365223a6e756c6c2c226174746163686d656e7473223a5b5d2c227461736b223a226f727068616e222c2270726f63657373223a6e756c6c7d', 1798186005777);
INSERT INTO released_bus.bus_controls VALUES ('task', 'queued', 'paused', 'orchestrator');
INSERT INTO released_bus.bus_dependencies VALUES ('queued', 'open');
INSERT INTO released_bus.bus_exports VALUES ('example', '/tmp/tmp5ikgob09/project/.worker-state', 4135, 1798186005865);
INSERT INTO released_bus.bus_failed_deliveries VALUES ('reader', 4097, 'dead', 1, 'ZeroDivisionError(''division by zero'')', 1798186003558);
INSERT INTO released_bus.bus_relays VALUES ('example', '/tmp/tmp5ikgob09/project/.worker-state', 0, 1, 1, 1798186005116);
INSERT INTO released_bus.bus_reservations VALUES ('@files/worker-open:src/**', 'src/**', 0, 'open');
INSERT INTO released_bus.bus_segments VALUES ('20261225T080645Z-000000001-08fb31ac29ab.jsonl', 1, 4138, 43);
INSERT INTO released_bus.bus_steps VALUES ('open', 'count', 'sha256-73475cb40a568e8da8a045ced110137e159f890ac4da883b6b17dc651b3a8049', 1, 1798186003940);
INSERT INTO released_bus.bus_supervisors VALUES ('20618-dfbc6a2e6861', 'worker-orphan', 'example', '/tmp/tmp5ikgob09/project/.worker-state', 20618, 'running', 1798186004266, 'orphan', '01a2ac3c-ef21-7f6b-8b39-5051c8651093', NULL);
INSERT INTO released_bus.bus_tasks VALUES (1, 'merged', 'COMPLETED', '', 'orchestrator', 'worker-merged', 2, 'feat/merged', 'main', NULL, 1, '5da141d74cad47a04dcceb186e2d89df4fb84802', '1a676955ef3fc7a0c0ea88dd1ed57100b80bfc2a', 'merged without a check', 'merge', 1798186003599, 1798186003783, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (2, 'reviewed', 'IN_REVIEW', '', 'orchestrator', 'worker-reviewed', 3, 'feat/reviewed', 'main', 'reviewed', 1, '2f8fe2d93196ae10549b22b19ee072494589f44c', NULL, NULL, 'done', 1798186003816, 1798186003887, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (3, 'open', 'WORKING', 'Still at work', 'orchestrator', 'worker-open', 4, 'feat/open', 'main', 'open', 1, NULL, NULL, NULL, 'start', 1798186003891, 1798186003933, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (4, 'queued', 'QUEUED', 'Waits', 'orchestrator', NULL, NULL, 'feat/queued', 'main', NULL, 1, NULL, NULL, NULL, 'add', 1798186003951, 1798186003951, 1, 3, 'schema', 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (5, 'orphan', 'WORKING', '', 'orchestrator', 'worker-orphan', 6, NULL, NULL, NULL, 1, NULL, NULL, NULL, 'start', 1798186003960, 1798186004251, 0, 0, NULL, 1, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tokens VALUES (1, 'deploy', 3600000);
INSERT INTO released_bus.bus_tokens VALUES (3, 'reviewed', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (4, 'open', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (5, '@files/worker-open:src/**', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (6, 'orphan', 60000);
INSERT INTO released_bus.bus_worktrees VALUES ('merged', 'merged', 'worker-merged', 1, NULL, NULL);
INSERT INTO released_bus.bus_worktrees VALUES ('reviewed', 'reviewed', 'worker-reviewed', 1, NULL, NULL);
INSERT INTO released_bus.bus_worktrees VALUES ('open', 'open', 'worker-open', 1, NULL, NULL);
INSERT INTO released_bus.cursors VALUES ('reader', 4097, 1798186003558);
INSERT INTO released_bus.cursors VALUES ('worker-merged', 4101, 1798186003631);
INSERT INTO released_bus.cursors VALUES ('worker-reviewed', 4112, 1798186003845);
INSERT INTO released_bus.cursors VALUES ('worker-open', 4119, 1798186003922);
INSERT INTO released_bus.cursors VALUES ('worker-orphan', 4125, 1798186003961);
INSERT INTO released_bus.export_state VALUES (1, 0);
INSERT INTO released_bus.heartbeats VALUES ('reader', 1798186003560, 'idle', NULL, NULL);
INSERT INTO released_bus.heartbeats VALUES ('worker-reviewed', 1798186003887, 'idle', NULL, NULL);
INSERT INTO released_bus.heartbeats VALUES ('worker-open', 1798186003935, 'working', 'open', 0.5);
INSERT INTO released_bus.heartbeats VALUES ('worker-orphan', 1798186004253, 'working', 'orphan', NULL);
INSERT INTO released_bus.heartbeats VALUES ('relay-example', 1798186005116, 'blocked', NULL, NULL);
INSERT INTO released_bus.messages VALUES (4097, '01a2ac3c-ec5b-771a-8e16-1c21dc45b656', 1798186003547, 'orchestrator', 'reader', 'note', NULL, NULL, '"poison"', NULL);
INSERT INTO released_bus.messages VALUES (4098, 'chosen', 1798186003561, 'orchestrator', NULL, 'note', NULL, NULL, '{"text":"Grüße\n","large":1180591620717411303424}', NULL);
INSERT INTO released_bus.messages VALUES (4099, '01a2ac3c-ec69-7e91-8791-129d77d44564', 1798186003561, 'reader', 'orchestrator', 'answer', 'chosen', 'chosen', '{"text":"Hello"}', NULL);
INSERT INTO released_bus.messages VALUES (4100, '01a2ac3c-ec6c-7843-8c41-5c9a770c6818', 1798186003564, 'orchestrator', 'reader', 'report', NULL, NULL, NULL, 'sha256-818d338c481aca4d9b809fd65a44682d7684a8c99c3c7e9134b2eef5dcda1e66');
INSERT INTO released_bus.messages VALUES (4101, 'turn:turn-1:submitted', 1798186003571, 'orchestrator', '@journal', 'turn_submitted', 'turn-1', NULL, NULL, 'sha256-85f6cb2f4cd2d47b296e200f2ac5f7927ff793cdbeeda87e87d9f6debcb274e0');
INSERT INTO released_bus.messages VALUES (4102, '01a2ac3c-ecaf-76ba-8769-72e63a394ab6', 1798186003631, 'orchestrator', '@tasks', 'state_change', 'merged', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4103, '01a2ac3c-ecaf-75f9-8aeb-7f0cfc71d490', 1798186003631, 'orchestrator', 'worker-merged', 'task_assign', 'merged', NULL, '{"description":"","branch":"feat/merged","target":"main","worktree":".worker-state/worktrees/merged"}', NULL);
INSERT INTO released_bus.messages VALUES (4104, '01a2ac3c-ece0-7bdd-8460-0cc0f2452b7d', 1798186003680, 'worker-merged', '@tasks', 'state_change', 'merged', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4105, '01a2ac3c-ece1-73fb-8e58-4457176ed63b', 1798186003681, 'worker-merged', 'orchestrator', 'task_claim', 'merged', NULL, '{"worker":"worker-merged","token":2}', NULL);
INSERT INTO released_bus.messages VALUES (4106, '01a2ac3c-ed03-79bb-866e-10988131bc50', 1798186003715, 'worker-merged', '@tasks', 'state_change', 'merged', NULL, '{"from":"WORKING","to":"IN_REVIEW"}', NULL);
INSERT INTO released_bus.messages VALUES (4107, '01a2ac3c-ed03-7360-8d55-2219114f38a7', 1798186003715, 'worker-merged', 'orchestrator', 'task_done', 'merged', NULL, '{"branch":"feat/merged","commit":"5da141d74cad47a04dcceb186e2d89df4fb84802","base":"dd1e04eb2e5c2814aac663cf3eee681810e33ce8"}', NULL);
INSERT INTO released_bus.messages VALUES (4108, '01a2ac3c-ed03-7230-8776-5d46034260ea', 1798186003715, 'worker-merged', 'orchestrator', 'review_request', 'merged', NULL, '{"branch":"feat/merged","commit":"5da141d74cad47a04dcceb186e2d89df4fb84802","target":"main"}', NULL);
INSERT INTO released_bus.messages VALUES (4109, '01a2ac3c-ed0a-7498-8d1c-441ecf91c319', 1798186003722, 'orchestrator', '@tasks', 'state_change', 'merged', NULL, '{"from":"IN_REVIEW","to":"APPROVED"}', NULL);
INSERT INTO released_bus.messages VALUES (4110, '01a2ac3c-ed0b-7046-8311-1754d68f503e', 1798186003723, 'orchestrator', 'worker-merged', 'review_result', 'merged', NULL, '{"approved":true,"commit":"5da141d74cad47a04dcceb186e2d89df4fb84802"}', NULL);
INSERT INTO released_bus.messages VALUES (4111, '01a2ac3c-ed10-77bc-84ad-43f8d6c60034', 1798186003728, 'orchestrator', '@tasks', 'merge_queued', 'merged', NULL, '{"commit":"5da141d74cad47a04dcceb186e2d89df4fb84802"}', NULL);
INSERT INTO released_bus.messages VALUES (4112, '01a2ac3c-ed47-7853-848a-29c84604010c', 1798186003783, 'orchestrator', 'worker-merged', 'state_change', 'merged', NULL, '{"from":"APPROVED","to":"COMPLETED","reason":"merged without a check"}', NULL);
INSERT INTO released_bus.messages VALUES (4113, '01a2ac3c-ed85-7d22-8c11-3729a63e9ffe', 1798186003845, 'orchestrator', '@tasks', 'state_change', 'reviewed', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4114, '01a2ac3c-ed85-7f01-81af-318ed924b8f7', 1798186003845, 'orchestrator', 'worker-reviewed', 'task_assign', 'reviewed', NULL, '{"description":"","branch":"feat/reviewed","target":"main","worktree":".worker-state/worktrees/reviewed"}', NULL);
INSERT INTO released_bus.messages VALUES (4115, '01a2ac3c-ed91-7706-8811-1ff7f4d6d837', 1798186003857, 'worker-reviewed', '@tasks', 'state_change', 'reviewed', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4116, '01a2ac3c-ed91-7dca-85f4-3f953257c58c', 1798186003857, 'worker-reviewed', 'orchestrator', 'task_claim', 'reviewed', NULL, '{"worker":"worker-reviewed","token":3}', NULL);
INSERT INTO released_bus.messages VALUES (4117, '01a2ac3c-edaf-70c2-8ad8-1e2c542f02d1', 1798186003887, 'worker-reviewed', '@tasks', 'state_change', 'reviewed', NULL, '{"from":"WORKING","to":"IN_REVIEW"}', NULL);
INSERT INTO released_bus.messages VALUES (4118, '01a2ac3c-edaf-7077-89bb-0eb608c2f410', 1798186003887, 'worker-reviewed', 'orchestrator', 'task_done', 'reviewed', NULL, '{"branch":"feat/reviewed","commit":"2f8fe2d93196ae10549b22b19ee072494589f44c","base":"1a676955ef3fc7a0c0ea88dd1ed57100b80bfc2a"}', NULL);
INSERT INTO released_bus.messages VALUES (4119, '01a2ac3c-edaf-7401-8539-7f0c031fde15', 1798186003887, 'worker-reviewed', 'orchestrator', 'review_request', 'reviewed', NULL, '{"branch":"feat/reviewed","commit":"2f8fe2d93196ae10549b22b19ee072494589f44c","target":"main"}', NULL);
INSERT INTO released_bus.messages VALUES (4120, '01a2ac3c-edd2-7afd-8ce9-30f603cb78ca', 1798186003922, 'orchestrator', '@tasks', 'state_change', 'open', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4121, '01a2ac3c-edd2-71fa-8807-377a76228112', 1798186003922, 'orchestrator', 'worker-open', 'task_assign', 'open', NULL, '{"description":"Still at work","branch":"feat/open","target":"main","worktree":".worker-state/worktrees/open"}', NULL);
INSERT INTO released_bus.messages VALUES (4122, '01a2ac3c-eddd-7788-8322-0fb1edc88c70', 1798186003933, 'worker-open', '@tasks', 'state_change', 'open', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4123, '01a2ac3c-eddd-7607-831c-2cc5b05c95ef', 1798186003933, 'worker-open', 'orchestrator', 'task_claim', 'open', NULL, '{"worker":"worker-open","token":4}', NULL);
INSERT INTO released_bus.messages VALUES (4124, '01a2ac3c-edf5-7e36-879d-32042cd26728', 1798186003957, 'orchestrator', '@tasks', 'state_change', 'queued', NULL, '{"from":null,"to":"QUEUED"}', NULL);
INSERT INTO released_bus.messages VALUES (4125, '01a2ac3c-edf8-7d6a-84ea-2278827f3e71', 1798186003960, 'orchestrator', '@tasks', 'control', 'queued', NULL, '{"scope":"task","name":"queued","requested":"paused","supervisors":0}', NULL);
INSERT INTO released_bus.messages VALUES (4126, '01a2ac3c-edf9-7660-897c-230662cb039f', 1798186003961, 'orchestrator', '@tasks', 'state_change', 'orphan', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4127, '01a2ac3c-edf9-72f8-8192-1d0a4e4f2f19', 1798186003961, 'orchestrator', 'worker-orphan', 'task_assign', 'orphan', NULL, '{"description":"","branch":null,"target":null,"worktree":null}', NULL);
INSERT INTO released_bus.messages VALUES (4128, '01a2ac3c-ef17-75a1-8ca8-51af13f42f5d', 1798186004247, 'worker-orphan', '@agents', 'agent_started', NULL, NULL, '{"pid":20618}', NULL);
INSERT INTO released_bus.messages VALUES (4129, '01a2ac3c-ef1b-7e27-87ae-22b4bae385bf', 1798186004251, 'worker-orphan', '@tasks', 'state_change', 'orphan', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4130, '01a2ac3c-ef1b-721e-8d8f-7ce8ea96fae3', 1798186004251, 'worker-orphan', 'orchestrator', 'task_claim', 'orphan', NULL, '{"worker":"worker-orphan","token":6}', NULL);
INSERT INTO released_bus.messages VALUES (4131, 'turn:01a2ac3c-ef21-7f6b-8b39-5051c8651093:submitted', 1798186004262, 'worker-orphan', '@journal', 'turn_submitted', '01a2ac3c-ef21-7f6b-8b39-5051c8651093', NULL, NULL, 'sha256-bbc1298ad6616484c5311a1024ab075edea3e40e254f0c690d8c17d49a30bac0');
INSERT INTO released_bus.messages VALUES (4132, 'turn:01a2ac3c-ef21-7f6b-8b39-5051c8651093:worker_started', 1798186004267, 'worker-orphan', '@journal', 'turn_worker_started', '01a2ac3c-ef21-7f6b-8b39-5051c8651093', NULL, NULL, NULL);
INSERT INTO released_bus.messages VALUES (4133, 'turn:01a2ac3c-ef21-7f6b-8b39-5051c8651093:assistant_started', 1798186004281, 'worker-orphan', '@journal', 'turn_assistant_started', '01a2ac3c-ef21-7f6b-8b39-5051c8651093', NULL, NULL, NULL);
INSERT INTO released_bus.messages VALUES (4135, '01a2ac3c-f0c1-769b-88bc-3cd8b2bbe29a', 1798186004673, 'author', 'author', 'outbox_conflict', '01a2ac3c-f078-703d-8615-17ae2882f66f', NULL, '{"outbox_id":"01a2ac3c-f078-703d-8615-17ae2882f66f","method":"PATCH","path":"/tasks/1","status":"conflict","reason":"/tasks/1 has changed since it was read","text":"This write is not delivered. See `agentbus outbox show 01a2ac3c-f078-703d-8615-17ae2882f66f`."}', NULL);
INSERT INTO released_bus.meta VALUES ('schema_version', '9');
INSERT INTO released_bus.task_claims VALUES ('deploy', 'reader', 1798186003565, 1798189603565);
INSERT INTO released_bus.task_claims VALUES ('reviewed', 'worker-reviewed', 1798186003856, 1798187803856);
INSERT INTO released_bus.task_claims VALUES ('open', 'worker-open', 1798186003932, 1798187803935);
INSERT INTO released_bus.task_claims VALUES ('@files/worker-open:src/**', 'worker-open', 1798186003946, 1798187803946);
INSERT INTO released_bus.task_claims VALUES ('orphan', 'worker-orphan', 1798186004251, 1798186064253);
SELECT pg_catalog.setval('released_bus.bus_tasks_number_seq', 5, true);
SELECT pg_catalog.setval('released_bus.bus_tokens_token_seq', 8, true);
SELECT pg_catalog.setval('released_bus.messages_seq_seq', 4138, true);
ALTER TABLE ONLY released_bus.bus_agents
    ADD CONSTRAINT bus_agents_pkey PRIMARY KEY (agent_id);
ALTER TABLE ONLY released_bus.bus_blobs
    ADD CONSTRAINT bus_blobs_pkey PRIMARY KEY (name);
ALTER TABLE ONLY released_bus.bus_clocks
    ADD CONSTRAINT bus_clocks_pkey PRIMARY KEY (host);
ALTER TABLE ONLY released_bus.bus_controls
    ADD CONSTRAINT bus_controls_pkey PRIMARY KEY (scope, name);
ALTER TABLE ONLY released_bus.bus_dependencies
    ADD CONSTRAINT bus_dependencies_pkey PRIMARY KEY (task_id, after_id);
ALTER TABLE ONLY released_bus.bus_ended_tokens
    ADD CONSTRAINT bus_ended_tokens_pkey PRIMARY KEY (slot);
ALTER TABLE ONLY released_bus.bus_exports
    ADD CONSTRAINT bus_exports_pkey PRIMARY KEY (host, folder);
ALTER TABLE ONLY released_bus.bus_failed_deliveries
    ADD CONSTRAINT bus_failed_deliveries_pkey PRIMARY KEY (agent_id, seq);
ALTER TABLE ONLY released_bus.bus_relays
    ADD CONSTRAINT bus_relays_pkey PRIMARY KEY (host, folder);
ALTER TABLE ONLY released_bus.bus_reservations
    ADD CONSTRAINT bus_reservations_pkey PRIMARY KEY (lease_key);
ALTER TABLE ONLY released_bus.bus_segments
    ADD CONSTRAINT bus_segments_pkey PRIMARY KEY (name);
ALTER TABLE ONLY released_bus.bus_steps
    ADD CONSTRAINT bus_steps_pkey PRIMARY KEY (task_id, step_key);
ALTER TABLE ONLY released_bus.bus_supervisors
    ADD CONSTRAINT bus_supervisors_pkey PRIMARY KEY (id);
ALTER TABLE ONLY released_bus.bus_supervisors
    ADD CONSTRAINT bus_supervisors_task_id_key UNIQUE (task_id);
ALTER TABLE ONLY released_bus.bus_tallies
    ADD CONSTRAINT bus_tallies_pkey PRIMARY KEY (address, span);
ALTER TABLE ONLY released_bus.bus_tasks
    ADD CONSTRAINT bus_tasks_pkey PRIMARY KEY (number);
ALTER TABLE ONLY released_bus.bus_tasks
    ADD CONSTRAINT bus_tasks_task_id_key UNIQUE (task_id);
ALTER TABLE ONLY released_bus.bus_tokens
    ADD CONSTRAINT bus_tokens_pkey PRIMARY KEY (token);
ALTER TABLE ONLY released_bus.bus_tokens
    ADD CONSTRAINT bus_tokens_task_id_key UNIQUE (task_id);
ALTER TABLE ONLY released_bus.bus_worktrees
    ADD CONSTRAINT bus_worktrees_pkey PRIMARY KEY (name);
ALTER TABLE ONLY released_bus.cursors
    ADD CONSTRAINT cursors_pkey PRIMARY KEY (agent_id);
ALTER TABLE ONLY released_bus.export_state
    ADD CONSTRAINT export_state_pkey PRIMARY KEY (id);
ALTER TABLE ONLY released_bus.heartbeats
    ADD CONSTRAINT heartbeats_pkey PRIMARY KEY (agent_id);
ALTER TABLE ONLY released_bus.messages
    ADD CONSTRAINT messages_id_key UNIQUE (id);
ALTER TABLE ONLY released_bus.messages
    ADD CONSTRAINT messages_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY released_bus.meta
    ADD CONSTRAINT meta_pkey PRIMARY KEY (key);
ALTER TABLE ONLY released_bus.task_claims
    ADD CONSTRAINT task_claims_pkey PRIMARY KEY (task_id);
CREATE INDEX bus_broadcasts ON released_bus.messages USING btree (seq) WHERE (to_agent IS NULL);
CREATE INDEX bus_dependencies_by_after ON released_bus.bus_dependencies USING btree (after_id);
CREATE INDEX bus_heartbeats_by_task ON released_bus.heartbeats USING btree (current_task) WHERE (current_task IS NOT NULL);
CREATE INDEX bus_reservations_by_task ON released_bus.bus_reservations USING btree (task_id);
CREATE INDEX bus_supervisors_by_agent ON released_bus.bus_supervisors USING btree (agent_id);
CREATE INDEX bus_tasks_by_key ON released_bus.bus_tasks USING btree (serial_key, state, number) WHERE (serial_key IS NOT NULL);
CREATE INDEX bus_tasks_by_state ON released_bus.bus_tasks USING btree (state, held, priority DESC, number);
CREATE INDEX bus_tasks_by_target ON released_bus.bus_tasks USING btree (target, state) WHERE (target IS NOT NULL);
CREATE INDEX bus_tasks_by_worker ON released_bus.bus_tasks USING btree (worker, state);
CREATE INDEX bus_tasks_by_worker_and_time ON released_bus.bus_tasks USING btree (worker, updated_at_ms);
CREATE INDEX bus_worktrees_by_task ON released_bus.bus_worktrees USING btree (task_id);
CREATE INDEX idx_messages_correlation_seq ON released_bus.messages USING btree (correlation_id, seq) WHERE (correlation_id IS NOT NULL);
CREATE INDEX idx_messages_to_seq ON released_bus.messages USING btree (to_agent, seq);
CREATE INDEX idx_messages_type_from_ts ON released_bus.messages USING btree (type, from_agent, ts_ms);
CREATE TRIGGER bus_claim_made_or_released AFTER INSERT OR DELETE ON released_bus.task_claims FOR EACH ROW EXECUTE FUNCTION released_bus.bus_issue_token();
CREATE TRIGGER bus_claim_taken_over AFTER UPDATE OF claimed_by, claimed_at_ms ON released_bus.task_claims FOR EACH ROW WHEN (((new.claimed_by <> old.claimed_by) OR (new.claimed_at_ms <> old.claimed_at_ms))) EXECUTE FUNCTION released_bus.bus_issue_token();
CREATE TRIGGER bus_claims_take_turn BEFORE INSERT OR DELETE OR UPDATE ON released_bus.task_claims FOR EACH STATEMENT EXECUTE FUNCTION released_bus.bus_take_turn();
CREATE TRIGGER bus_messages_take_turn BEFORE INSERT ON released_bus.messages FOR EACH STATEMENT EXECUTE FUNCTION released_bus.bus_take_turn();
CREATE TRIGGER bus_supervisor_takes_task BEFORE UPDATE OF task_id ON released_bus.bus_supervisors FOR EACH ROW WHEN ((new.task_id IS NOT NULL)) EXECUTE FUNCTION released_bus.bus_refuse_old_supervisor();
ALTER TABLE ONLY released_bus.bus_dependencies
    ADD CONSTRAINT bus_dependencies_after_id_fkey FOREIGN KEY (after_id) REFERENCES released_bus.bus_tasks(task_id);
ALTER TABLE ONLY released_bus.bus_dependencies
    ADD CONSTRAINT bus_dependencies_task_id_fkey FOREIGN KEY (task_id) REFERENCES released_bus.bus_tasks(task_id);
ALTER TABLE ONLY released_bus.bus_steps
    ADD CONSTRAINT bus_steps_task_id_fkey FOREIGN KEY (task_id) REFERENCES released_bus.bus_tasks(task_id);
ALTER TABLE ONLY released_bus.bus_worktrees
    ADD CONSTRAINT bus_worktrees_task_id_fkey FOREIGN KEY (task_id) REFERENCES released_bus.bus_tasks(task_id);
