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
CREATE FUNCTION released_bus.bus_preview(query text, VARIADIC scripts text[]) RETURNS SETOF text
    LANGUAGE plpgsql
    AS $$
DECLARE
    script text;
    result text;
    results text[];
BEGIN
    BEGIN
        FOREACH script IN ARRAY scripts LOOP
            EXECUTE script;
            EXECUTE 'SELECT json_agg(whole_row.*) FROM (' || query || ') AS whole_row' INTO result;
            results := results || COALESCE(result, '[]');
        END LOOP;
        RAISE SQLSTATE 'AB000';
    EXCEPTION WHEN SQLSTATE 'AB000' THEN
        RETURN QUERY SELECT unnest(results);
    END;
END $$;
CREATE FUNCTION released_bus.bus_refuse_old_supervisor() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'released_bus'
    AS $$
BEGIN
    IF COALESCE(NULLIF(current_setting('agentbus.schema_version', true), ''), '0')::integer
        < (SELECT value::integer FROM meta WHERE key = 'schema_version')
        AND NOT EXISTS (SELECT 1 FROM meta WHERE key = 'upgraded_on' AND value = NEW.host)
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
INSERT INTO released_bus.bus_blobs VALUES ('sha256-818d338c481aca4d9b809fd65a44682d7684a8c99c3c7e9134b2eef5dcda1e66', '\x5b227979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979225d', 1798188880448);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-b71cba06847d0888f1af2a3396f0b84d1561f48ccf4df0b551100690a0e3fcf4', '\x7b2270726f6d7074223a224120707269766174652070726f6d7074222c226167656e74223a226f7263686573747261746f72222c226f726967696e223a2273656e74222c2273657373696f6e5f6964223a6e756c6c2c226d6f64656c223a6e756c6c2c22776f726b7370616365223a222f746d702f746d705f347675693164652f70726f6a656374222c226174746163686d656e7473223a5b5d2c227461736b223a6e756c6c2c2270726f63657373223a6e756c6c7d', 1798188880450);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-73475cb40a568e8da8a045ced110137e159f890ac4da883b6b17dc651b3a8049', '\x3432', 1798188880450);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-bbc1298ad6616484c5311a1024ab075edea3e40e254f0c690d8c17d49a30bac0', '\x7b2270726f6d7074223a22222c226167656e74223a22776f726b65722d6f727068616e222c226f726967696e223a2273757065727669736564222c2273657373696f6e5f6964223a6e756c6c2c226d6f64656c223a6e756c6c2c22776f726b7370616365223a6e756c6c2c226174746163686d656e7473223a5b5d2c227461736b223a226f727068616e222c2270726f63657373223a6e756c6c7d', 1798188880451);
INSERT INTO released_bus.bus_controls VALUES ('task', 'queued', 'paused', 'orchestrator');
INSERT INTO released_bus.bus_dependencies VALUES ('queued', 'open');
INSERT INTO released_bus.bus_exports VALUES ('example', '/tmp/tmp_4vui1de/project/.worker-state', 4135, 1798188880572);
INSERT INTO released_bus.bus_failed_deliveries VALUES ('reader', 4097, 'dead', 1, 'ZeroDivisionError(''division by zero'')', 1798188874847);
INSERT INTO released_bus.bus_relays VALUES ('example', '/tmp/tmp_4vui1de/project/.worker-state', 0, 1, 1, 1798188879492);
INSERT INTO released_bus.bus_reservations VALUES ('@files/worker-open:src/**', 'src/**', 0, 'open');
INSERT INTO released_bus.bus_segments VALUES ('20261225T085439Z-000000001-0d51258670aa.jsonl', 1, 4138, 43);
INSERT INTO released_bus.bus_steps VALUES ('open', 'count', 'sha256-73475cb40a568e8da8a045ced110137e159f890ac4da883b6b17dc651b3a8049', 1, 1798188876802);
INSERT INTO released_bus.bus_supervisors VALUES ('31585-4f0ab9d0a904', 'worker-orphan', 'example', '/tmp/tmp_4vui1de/project/.worker-state', 31585, 'running', 1798188877290, 'orphan', '01a2ac68-c5e6-73b9-8c05-15a487fb8ea6', NULL);
INSERT INTO released_bus.bus_tasks VALUES (1, 'merged', 'COMPLETED', '', 'orchestrator', 'worker-merged', 2, 'feat/merged', 'main', NULL, 1, '4b5a42db512828c7b25b8c0a7eaeac0e4982f81c', '8b14807f40bc65aefa0585a5e2432b190414f494', 'merged without a check', 'merge', 1798188875136, 1798188876308, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (2, 'reviewed', 'IN_REVIEW', '', 'orchestrator', 'worker-reviewed', 3, 'feat/reviewed', 'main', 'reviewed', 1, 'b9d7c1eb579148b0eed072787dc9aac89b1371dc', NULL, NULL, 'done', 1798188876389, 1798188876599, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (3, 'open', 'WORKING', 'Still at work', 'orchestrator', 'worker-open', 4, 'feat/open', 'main', 'open', 1, NULL, NULL, NULL, 'start', 1798188876606, 1798188876784, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (4, 'queued', 'QUEUED', 'Waits', 'orchestrator', NULL, NULL, 'feat/queued', 'main', NULL, 1, NULL, NULL, NULL, 'add', 1798188876830, 1798188876830, 1, 3, 'schema', 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (5, 'orphan', 'WORKING', '', 'orchestrator', 'worker-orphan', 6, NULL, NULL, NULL, 1, NULL, NULL, NULL, 'start', 1798188876861, 1798188877275, 0, 0, NULL, 1, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tokens VALUES (1, 'deploy', 3600000);
INSERT INTO released_bus.bus_tokens VALUES (3, 'reviewed', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (4, 'open', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (5, '@files/worker-open:src/**', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (6, 'orphan', 60000);
INSERT INTO released_bus.bus_worktrees VALUES ('merged', 'merged', 'worker-merged', 1, NULL, NULL);
INSERT INTO released_bus.bus_worktrees VALUES ('reviewed', 'reviewed', 'worker-reviewed', 1, NULL, NULL);
INSERT INTO released_bus.bus_worktrees VALUES ('open', 'open', 'worker-open', 1, NULL, NULL);
INSERT INTO released_bus.cursors VALUES ('reader', 4097, 1798188874847);
INSERT INTO released_bus.cursors VALUES ('worker-merged', 4101, 1798188875450);
INSERT INTO released_bus.cursors VALUES ('worker-reviewed', 4112, 1798188876474);
INSERT INTO released_bus.cursors VALUES ('worker-open', 4119, 1798188876766);
INSERT INTO released_bus.cursors VALUES ('worker-orphan', 4125, 1798188876863);
INSERT INTO released_bus.export_state VALUES (1, 0);
INSERT INTO released_bus.heartbeats VALUES ('reader', 1798188874851, 'idle', NULL, NULL);
INSERT INTO released_bus.heartbeats VALUES ('worker-reviewed', 1798188876602, 'idle', NULL, NULL);
INSERT INTO released_bus.heartbeats VALUES ('worker-open', 1798188876794, 'working', 'open', 0.5);
INSERT INTO released_bus.heartbeats VALUES ('worker-orphan', 1798188877283, 'working', 'orphan', NULL);
INSERT INTO released_bus.heartbeats VALUES ('relay-example', 1798188879492, 'blocked', NULL, NULL);
INSERT INTO released_bus.messages VALUES (4097, '01a2ac68-bc4e-754a-8512-30426672e04d', 1798188874830, 'orchestrator', 'reader', 'note', NULL, NULL, '"poison"', NULL);
INSERT INTO released_bus.messages VALUES (4098, 'chosen', 1798188874853, 'orchestrator', NULL, 'note', NULL, NULL, '{"text":"Grüße\n","large":1180591620717411303424}', NULL);
INSERT INTO released_bus.messages VALUES (4099, '01a2ac68-bc66-70de-8811-68988240ba25', 1798188874854, 'reader', 'orchestrator', 'answer', 'chosen', 'chosen', '{"text":"Hello"}', NULL);
INSERT INTO released_bus.messages VALUES (4100, '01a2ac68-bc69-77aa-807d-0c70e496db73', 1798188874857, 'orchestrator', 'reader', 'report', NULL, NULL, NULL, 'sha256-818d338c481aca4d9b809fd65a44682d7684a8c99c3c7e9134b2eef5dcda1e66');
INSERT INTO released_bus.messages VALUES (4101, 'turn:turn-1:submitted', 1798188874876, 'orchestrator', '@journal', 'turn_submitted', 'turn-1', NULL, NULL, 'sha256-b71cba06847d0888f1af2a3396f0b84d1561f48ccf4df0b551100690a0e3fcf4');
INSERT INTO released_bus.messages VALUES (4102, '01a2ac68-beba-735f-8f70-40ae6e26086b', 1798188875450, 'orchestrator', '@tasks', 'state_change', 'merged', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4103, '01a2ac68-beba-759e-82b0-1044ecff2475', 1798188875450, 'orchestrator', 'worker-merged', 'task_assign', 'merged', NULL, '{"description":"","branch":"feat/merged","target":"main","worktree":".worker-state/worktrees/merged"}', NULL);
INSERT INTO released_bus.messages VALUES (4104, '01a2ac68-bf12-7a1c-838e-7f1bba48cf8f', 1798188875538, 'worker-merged', '@tasks', 'state_change', 'merged', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4105, '01a2ac68-bf13-7353-8c8f-349848f3d5bc', 1798188875539, 'worker-merged', 'orchestrator', 'task_claim', 'merged', NULL, '{"worker":"worker-merged","token":2}', NULL);
INSERT INTO released_bus.messages VALUES (4106, '01a2ac68-c126-75e5-8b6c-36ef5489462e', 1798188876070, 'worker-merged', '@tasks', 'state_change', 'merged', NULL, '{"from":"WORKING","to":"IN_REVIEW"}', NULL);
INSERT INTO released_bus.messages VALUES (4107, '01a2ac68-c126-79b7-84a5-7354ad6a0e41', 1798188876070, 'worker-merged', 'orchestrator', 'task_done', 'merged', NULL, '{"branch":"feat/merged","commit":"4b5a42db512828c7b25b8c0a7eaeac0e4982f81c","base":"f080c6374d483e5dfa0f9f0ae0ea8db0a31f70f1"}', NULL);
INSERT INTO released_bus.messages VALUES (4108, '01a2ac68-c126-7ce1-810a-2b4acf031cfe', 1798188876070, 'worker-merged', 'orchestrator', 'review_request', 'merged', NULL, '{"branch":"feat/merged","commit":"4b5a42db512828c7b25b8c0a7eaeac0e4982f81c","target":"main"}', NULL);
INSERT INTO released_bus.messages VALUES (4109, '01a2ac68-c13f-750a-829b-673696dcce8f', 1798188876095, 'orchestrator', '@tasks', 'state_change', 'merged', NULL, '{"from":"IN_REVIEW","to":"APPROVED"}', NULL);
INSERT INTO released_bus.messages VALUES (4110, '01a2ac68-c13f-70e1-8938-690df5004312', 1798188876095, 'orchestrator', 'worker-merged', 'review_result', 'merged', NULL, '{"approved":true,"commit":"4b5a42db512828c7b25b8c0a7eaeac0e4982f81c"}', NULL);
INSERT INTO released_bus.messages VALUES (4111, '01a2ac68-c157-7226-870d-6400ad31b075', 1798188876119, 'orchestrator', '@tasks', 'merge_queued', 'merged', NULL, '{"commit":"4b5a42db512828c7b25b8c0a7eaeac0e4982f81c"}', NULL);
INSERT INTO released_bus.messages VALUES (4112, '01a2ac68-c216-7919-81d5-08e8968335f2', 1798188876310, 'orchestrator', 'worker-merged', 'state_change', 'merged', NULL, '{"from":"APPROVED","to":"COMPLETED","reason":"merged without a check"}', NULL);
INSERT INTO released_bus.messages VALUES (4113, '01a2ac68-c2ba-74bc-8f0d-3b9ad0e17267', 1798188876474, 'orchestrator', '@tasks', 'state_change', 'reviewed', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4114, '01a2ac68-c2ba-7b7b-8714-3dc0cce5472a', 1798188876474, 'orchestrator', 'worker-reviewed', 'task_assign', 'reviewed', NULL, '{"description":"","branch":"feat/reviewed","target":"main","worktree":".worker-state/worktrees/reviewed"}', NULL);
INSERT INTO released_bus.messages VALUES (4115, '01a2ac68-c2e3-7a3c-8461-4a8a8125d7d5', 1798188876515, 'worker-reviewed', '@tasks', 'state_change', 'reviewed', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4116, '01a2ac68-c2e4-7ed1-8ee3-0f9a6afa282a', 1798188876516, 'worker-reviewed', 'orchestrator', 'task_claim', 'reviewed', NULL, '{"worker":"worker-reviewed","token":3}', NULL);
INSERT INTO released_bus.messages VALUES (4117, '01a2ac68-c339-76f3-855b-5e753363c59d', 1798188876601, 'worker-reviewed', '@tasks', 'state_change', 'reviewed', NULL, '{"from":"WORKING","to":"IN_REVIEW"}', NULL);
INSERT INTO released_bus.messages VALUES (4118, '01a2ac68-c339-736b-85d1-0a374b73ed92', 1798188876601, 'worker-reviewed', 'orchestrator', 'task_done', 'reviewed', NULL, '{"branch":"feat/reviewed","commit":"b9d7c1eb579148b0eed072787dc9aac89b1371dc","base":"8b14807f40bc65aefa0585a5e2432b190414f494"}', NULL);
INSERT INTO released_bus.messages VALUES (4119, '01a2ac68-c339-7188-8fd2-3d2f06088318', 1798188876601, 'worker-reviewed', 'orchestrator', 'review_request', 'reviewed', NULL, '{"branch":"feat/reviewed","commit":"b9d7c1eb579148b0eed072787dc9aac89b1371dc","target":"main"}', NULL);
INSERT INTO released_bus.messages VALUES (4120, '01a2ac68-c3de-77b2-81f1-10f9374d62d4', 1798188876766, 'orchestrator', '@tasks', 'state_change', 'open', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4121, '01a2ac68-c3de-7743-839c-3149f03d6b2d', 1798188876766, 'orchestrator', 'worker-open', 'task_assign', 'open', NULL, '{"description":"Still at work","branch":"feat/open","target":"main","worktree":".worker-state/worktrees/open"}', NULL);
INSERT INTO released_bus.messages VALUES (4122, '01a2ac68-c3f0-7b8c-82ae-5474e161bd84', 1798188876784, 'worker-open', '@tasks', 'state_change', 'open', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4123, '01a2ac68-c3f0-7652-813c-75d4dbfadf5e', 1798188876784, 'worker-open', 'orchestrator', 'task_claim', 'open', NULL, '{"worker":"worker-open","token":4}', NULL);
INSERT INTO released_bus.messages VALUES (4124, '01a2ac68-c439-783b-8bf9-34c4ed6f99a4', 1798188876857, 'orchestrator', '@tasks', 'state_change', 'queued', NULL, '{"from":null,"to":"QUEUED"}', NULL);
INSERT INTO released_bus.messages VALUES (4125, '01a2ac68-c43d-7d72-8427-2dd466f1adf4', 1798188876861, 'orchestrator', '@tasks', 'control', 'queued', NULL, '{"scope":"task","name":"queued","requested":"paused","supervisors":0}', NULL);
INSERT INTO released_bus.messages VALUES (4126, '01a2ac68-c440-789f-857f-19ca117cd6d2', 1798188876864, 'orchestrator', '@tasks', 'state_change', 'orphan', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4127, '01a2ac68-c441-7200-80d5-0b4741a19adb', 1798188876865, 'orchestrator', 'worker-orphan', 'task_assign', 'orphan', NULL, '{"description":"","branch":null,"target":null,"worktree":null}', NULL);
INSERT INTO released_bus.messages VALUES (4128, '01a2ac68-c5d2-74cf-8f52-16520e3f74a3', 1798188877266, 'worker-orphan', '@agents', 'agent_started', NULL, NULL, '{"pid":31585}', NULL);
INSERT INTO released_bus.messages VALUES (4129, '01a2ac68-c5db-7dcc-8d03-5567c3244fa3', 1798188877275, 'worker-orphan', '@tasks', 'state_change', 'orphan', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4130, '01a2ac68-c5dd-7e5c-87f4-74634b28fbf8', 1798188877278, 'worker-orphan', 'orchestrator', 'task_claim', 'orphan', NULL, '{"worker":"worker-orphan","token":6}', NULL);
INSERT INTO released_bus.messages VALUES (4131, 'turn:01a2ac68-c5e6-73b9-8c05-15a487fb8ea6:submitted', 1798188877288, 'worker-orphan', '@journal', 'turn_submitted', '01a2ac68-c5e6-73b9-8c05-15a487fb8ea6', NULL, NULL, 'sha256-bbc1298ad6616484c5311a1024ab075edea3e40e254f0c690d8c17d49a30bac0');
INSERT INTO released_bus.messages VALUES (4132, 'turn:01a2ac68-c5e6-73b9-8c05-15a487fb8ea6:worker_started', 1798188877291, 'worker-orphan', '@journal', 'turn_worker_started', '01a2ac68-c5e6-73b9-8c05-15a487fb8ea6', NULL, NULL, NULL);
INSERT INTO released_bus.messages VALUES (4133, 'turn:01a2ac68-c5e6-73b9-8c05-15a487fb8ea6:assistant_started', 1798188877300, 'worker-orphan', '@journal', 'turn_assistant_started', '01a2ac68-c5e6-73b9-8c05-15a487fb8ea6', NULL, NULL, NULL);
INSERT INTO released_bus.messages VALUES (4135, '01a2ac68-cbc1-789c-8c28-224989901eae', 1798188878785, 'author', 'author', 'outbox_conflict', '01a2ac68-cb40-7fdf-87e2-0917eded4a38', NULL, '{"outbox_id":"01a2ac68-cb40-7fdf-87e2-0917eded4a38","method":"PATCH","path":"/tasks/1","status":"conflict","reason":"/tasks/1 has changed since it was read","text":"This write is not delivered. See `agentbus outbox show 01a2ac68-cb40-7fdf-87e2-0917eded4a38`."}', NULL);
INSERT INTO released_bus.meta VALUES ('schema_version', '9');
INSERT INTO released_bus.meta VALUES ('upgraded_on', 'example');
INSERT INTO released_bus.task_claims VALUES ('deploy', 'reader', 1798188874858, 1798192474858);
INSERT INTO released_bus.task_claims VALUES ('reviewed', 'worker-reviewed', 1798188876512, 1798190676512);
INSERT INTO released_bus.task_claims VALUES ('open', 'worker-open', 1798188876784, 1798190676794);
INSERT INTO released_bus.task_claims VALUES ('@files/worker-open:src/**', 'worker-open', 1798188876822, 1798190676822);
INSERT INTO released_bus.task_claims VALUES ('orphan', 'worker-orphan', 1798188877275, 1798188937284);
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
