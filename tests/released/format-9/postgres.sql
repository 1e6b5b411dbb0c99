SELECT pg_catalog.set_config('search_path', '', false);
CREATE SCHEMA released_bus;
CREATE FUNCTION released_bus.bus_caller_is_older() RETURNS boolean
    LANGUAGE sql
    SET search_path TO 'released_bus'
    AS $$
    SELECT COALESCE(NULLIF(current_setting('agentbus.schema_version', true), ''), '0')::integer
        < (SELECT value::integer FROM meta WHERE key = 'schema_version')
$$;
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
    -- An older release would open the bus again to renew a `claim`, fail, and go on without it.
    ELSIF current_setting('application_name') = 'agentbus' AND lease_key NOT LIKE '@%'
        AND bus_caller_is_older() AND NOT EXISTS (SELECT 1 FROM bus_tasks WHERE task_id = lease_key)
    THEN
        PERFORM bus_refuse_older_caller();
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
    IF bus_caller_is_older()
        AND NOT EXISTS (SELECT 1 FROM meta WHERE key = 'upgraded_on' AND value = NEW.host)
    THEN
        PERFORM bus_refuse_older_caller();
    END IF;
    RETURN NEW;
END $$;
CREATE FUNCTION released_bus.bus_refuse_older_caller() RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE undefined_table USING MESSAGE =
        'the bus has been upgraded. Upgrade agentbus on this host, and start it again';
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
INSERT INTO released_bus.bus_blobs VALUES ('sha256-818d338c481aca4d9b809fd65a44682d7684a8c99c3c7e9134b2eef5dcda1e66', '\x5b227979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979797979225d', 1798190911356);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-73475cb40a568e8da8a045ced110137e159f890ac4da883b6b17dc651b3a8049', '\x3432', 1798190911356);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-bbc1298ad6616484c5311a1024ab075edea3e40e254f0c690d8c17d49a30bac0', '\x7b2270726f6d7074223a22222c226167656e74223a22776f726b65722d6f727068616e222c226f726967696e223a2273757065727669736564222c2273657373696f6e5f6964223a6e756c6c2c226d6f64656c223a6e756c6c2c22776f726b7370616365223a6e756c6c2c226174746163686d656e7473223a5b5d2c227461736b223a226f727068616e222c2270726f63657373223a6e756c6c7d', 1798190911357);
INSERT INTO released_bus.bus_blobs VALUES ('sha256-59369fcbf475c1a233777d60ae60408711ae8017a8565ddece3995ffa7c6851c', '\x7b2270726f6d7074223a224120707269766174652070726f6d7074222c226167656e74223a226f7263686573747261746f72222c226f726967696e223a2273656e74222c2273657373696f6e5f6964223a6e756c6c2c226d6f64656c223a6e756c6c2c22776f726b7370616365223a222f746d702f746d70307232326a7630662f70726f6a656374222c226174746163686d656e7473223a5b5d2c227461736b223a6e756c6c2c2270726f63657373223a6e756c6c7d', 1798190911358);
INSERT INTO released_bus.bus_controls VALUES ('task', 'queued', 'paused', 'orchestrator');
INSERT INTO released_bus.bus_dependencies VALUES ('queued', 'open');
INSERT INTO released_bus.bus_exports VALUES ('example', '/tmp/tmp0r22jv0f/project/.worker-state', 4135, 1798190911416);
INSERT INTO released_bus.bus_failed_deliveries VALUES ('reader', 4097, 'dead', 1, 'ZeroDivisionError(''division by zero'')', 1798190906364);
INSERT INTO released_bus.bus_relays VALUES ('example', '/tmp/tmp0r22jv0f/project/.worker-state', 0, 1, 1, 1798190910945);
INSERT INTO released_bus.bus_reservations VALUES ('@files/worker-open:src/**', 'src/**', 0, 'open');
INSERT INTO released_bus.bus_segments VALUES ('20261225T092831Z-000000001-b82fe319c4a0.jsonl', 1, 4138, 43);
INSERT INTO released_bus.bus_steps VALUES ('open', 'count', 'sha256-73475cb40a568e8da8a045ced110137e159f890ac4da883b6b17dc651b3a8049', 1, 1798190907442);
INSERT INTO released_bus.bus_supervisors VALUES ('13625-2bbb969297d0', 'worker-orphan', 'example', '/tmp/tmp0r22jv0f/project/.worker-state', 13625, 'running', 1798190907750, 'orphan', '01a2ac87-c163-711e-8089-14ca3a484711', NULL);
INSERT INTO released_bus.bus_tasks VALUES (1, 'merged', 'COMPLETED', '', 'orchestrator', 'worker-merged', 2, 'feat/merged', 'main', NULL, 1, 'fcf77380250eb88b182b22646e67c0106839dd0c', 'ccd01e99664cbeafea0c20f65653c4952a98b7b4', 'merged without a check', 'merge', 1798190906465, 1798190907047, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (2, 'reviewed', 'IN_REVIEW', '', 'orchestrator', 'worker-reviewed', 3, 'feat/reviewed', 'main', 'reviewed', 1, '7148848526ab8278a3f4b82252659c7b9402e834', NULL, NULL, 'done', 1798190907181, 1798190907353, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (3, 'open', 'WORKING', 'Still at work', 'orchestrator', 'worker-open', 4, 'feat/open', 'main', 'open', 1, NULL, NULL, NULL, 'start', 1798190907355, 1798190907431, 0, 0, NULL, 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (4, 'queued', 'QUEUED', 'Waits', 'orchestrator', NULL, NULL, 'feat/queued', 'main', NULL, 1, NULL, NULL, NULL, 'add', 1798190907450, 1798190907450, 1, 3, 'schema', 0, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tasks VALUES (5, 'orphan', 'WORKING', '', 'orchestrator', 'worker-orphan', 6, NULL, NULL, NULL, 1, NULL, NULL, NULL, 'start', 1798190907463, 1798190907743, 0, 0, NULL, 1, NULL, 0, NULL, NULL, 1, NULL, NULL);
INSERT INTO released_bus.bus_tokens VALUES (1, 'deploy', 3600000);
INSERT INTO released_bus.bus_tokens VALUES (3, 'reviewed', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (4, 'open', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (5, '@files/worker-open:src/**', 1800000);
INSERT INTO released_bus.bus_tokens VALUES (6, 'orphan', 60000);
INSERT INTO released_bus.bus_worktrees VALUES ('merged', 'merged', 'worker-merged', 1, NULL, NULL);
INSERT INTO released_bus.bus_worktrees VALUES ('reviewed', 'reviewed', 'worker-reviewed', 1, NULL, NULL);
INSERT INTO released_bus.bus_worktrees VALUES ('open', 'open', 'worker-open', 1, NULL, NULL);
INSERT INTO released_bus.cursors VALUES ('reader', 4097, 1798190906364);
INSERT INTO released_bus.cursors VALUES ('worker-merged', 4101, 1798190906685);
INSERT INTO released_bus.cursors VALUES ('worker-reviewed', 4112, 1798190907286);
INSERT INTO released_bus.cursors VALUES ('worker-open', 4119, 1798190907423);
INSERT INTO released_bus.cursors VALUES ('worker-orphan', 4125, 1798190907464);
INSERT INTO released_bus.export_state VALUES (1, 0);
INSERT INTO released_bus.heartbeats VALUES ('reader', 1798190906363, 'idle', NULL, NULL);
INSERT INTO released_bus.heartbeats VALUES ('worker-reviewed', 1798190907354, 'idle', NULL, NULL);
INSERT INTO released_bus.heartbeats VALUES ('worker-open', 1798190907433, 'working', 'open', 0.5);
INSERT INTO released_bus.heartbeats VALUES ('worker-orphan', 1798190907744, 'working', 'orphan', NULL);
INSERT INTO released_bus.heartbeats VALUES ('relay-example', 1798190910945, 'blocked', NULL, NULL);
INSERT INTO released_bus.messages VALUES (4097, '01a2ac87-bbe3-77af-8818-155b457fc9e0', 1798190906339, 'orchestrator', 'reader', 'note', NULL, NULL, '"poison"', NULL);
INSERT INTO released_bus.messages VALUES (4098, 'chosen', 1798190906364, 'orchestrator', NULL, 'note', NULL, NULL, '{"text":"Grüße\n","large":1180591620717411303424}', NULL);
INSERT INTO released_bus.messages VALUES (4099, '01a2ac87-bbff-7ff4-8f1a-12c7dd899033', 1798190906367, 'reader', 'orchestrator', 'answer', 'chosen', 'chosen', '{"text":"Hello"}', NULL);
INSERT INTO released_bus.messages VALUES (4100, '01a2ac87-bc02-785f-8051-07c24a773fd8', 1798190906370, 'orchestrator', 'reader', 'report', NULL, NULL, NULL, 'sha256-818d338c481aca4d9b809fd65a44682d7684a8c99c3c7e9134b2eef5dcda1e66');
INSERT INTO released_bus.messages VALUES (4101, 'turn:turn-1:submitted', 1798190906378, 'orchestrator', '@journal', 'turn_submitted', 'turn-1', NULL, NULL, 'sha256-59369fcbf475c1a233777d60ae60408711ae8017a8565ddece3995ffa7c6851c');
INSERT INTO released_bus.messages VALUES (4102, '01a2ac87-bd3d-7b0f-8370-28b057d40154', 1798190906685, 'orchestrator', '@tasks', 'state_change', 'merged', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4103, '01a2ac87-bd3d-7220-8455-7e79f83be42d', 1798190906685, 'orchestrator', 'worker-merged', 'task_assign', 'merged', NULL, '{"description":"","branch":"feat/merged","target":"main","worktree":".worker-state/worktrees/merged"}', NULL);
INSERT INTO released_bus.messages VALUES (4104, '01a2ac87-bdfc-778a-823c-6b0c1d7b46f7', 1798190906876, 'worker-merged', '@tasks', 'state_change', 'merged', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4105, '01a2ac87-bdfc-7149-8aa6-2bee1f7448ed', 1798190906876, 'worker-merged', 'orchestrator', 'task_claim', 'merged', NULL, '{"worker":"worker-merged","token":2}', NULL);
INSERT INTO released_bus.messages VALUES (4106, '01a2ac87-be3b-7c74-88f2-1b760968eab6', 1798190906939, 'worker-merged', '@tasks', 'state_change', 'merged', NULL, '{"from":"WORKING","to":"IN_REVIEW"}', NULL);
INSERT INTO released_bus.messages VALUES (4107, '01a2ac87-be3b-7b41-81c1-134d30320530', 1798190906939, 'worker-merged', 'orchestrator', 'task_done', 'merged', NULL, '{"branch":"feat/merged","commit":"fcf77380250eb88b182b22646e67c0106839dd0c","base":"934c8bba4ddde8891a941a0d6d14c18bbc111a5a"}', NULL);
INSERT INTO released_bus.messages VALUES (4108, '01a2ac87-be3b-7985-8009-158bc21ec3d3', 1798190906939, 'worker-merged', 'orchestrator', 'review_request', 'merged', NULL, '{"branch":"feat/merged","commit":"fcf77380250eb88b182b22646e67c0106839dd0c","target":"main"}', NULL);
INSERT INTO released_bus.messages VALUES (4109, '01a2ac87-be46-7ec6-847f-72b4378dd41c', 1798190906950, 'orchestrator', '@tasks', 'state_change', 'merged', NULL, '{"from":"IN_REVIEW","to":"APPROVED"}', NULL);
INSERT INTO released_bus.messages VALUES (4110, '01a2ac87-be46-7e23-86de-4f3fb7ff1aba', 1798190906950, 'orchestrator', 'worker-merged', 'review_result', 'merged', NULL, '{"approved":true,"commit":"fcf77380250eb88b182b22646e67c0106839dd0c"}', NULL);
INSERT INTO released_bus.messages VALUES (4111, '01a2ac87-be4a-7732-8423-7074a1e4274e', 1798190906955, 'orchestrator', '@tasks', 'merge_queued', 'merged', NULL, '{"commit":"fcf77380250eb88b182b22646e67c0106839dd0c"}', NULL);
INSERT INTO released_bus.messages VALUES (4112, '01a2ac87-bea7-7245-86ee-6d8bb19fda4b', 1798190907047, 'orchestrator', 'worker-merged', 'state_change', 'merged', NULL, '{"from":"APPROVED","to":"COMPLETED","reason":"merged without a check"}', NULL);
INSERT INTO released_bus.messages VALUES (4113, '01a2ac87-bf96-7030-8afd-13cf76c4b412', 1798190907286, 'orchestrator', '@tasks', 'state_change', 'reviewed', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4114, '01a2ac87-bf97-7e48-8e3d-3d5b1fffa2e4', 1798190907287, 'orchestrator', 'worker-reviewed', 'task_assign', 'reviewed', NULL, '{"description":"","branch":"feat/reviewed","target":"main","worktree":".worker-state/worktrees/reviewed"}', NULL);
INSERT INTO released_bus.messages VALUES (4115, '01a2ac87-bfab-708a-88b2-02fbb4b2734e', 1798190907307, 'worker-reviewed', '@tasks', 'state_change', 'reviewed', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4116, '01a2ac87-bfab-74f7-80bf-02ca350f993b', 1798190907307, 'worker-reviewed', 'orchestrator', 'task_claim', 'reviewed', NULL, '{"worker":"worker-reviewed","token":3}', NULL);
INSERT INTO released_bus.messages VALUES (4117, '01a2ac87-bfd9-715f-8eaf-16628f3e4272', 1798190907353, 'worker-reviewed', '@tasks', 'state_change', 'reviewed', NULL, '{"from":"WORKING","to":"IN_REVIEW"}', NULL);
INSERT INTO released_bus.messages VALUES (4118, '01a2ac87-bfda-7000-86b1-470f0e78975e', 1798190907354, 'worker-reviewed', 'orchestrator', 'task_done', 'reviewed', NULL, '{"branch":"feat/reviewed","commit":"7148848526ab8278a3f4b82252659c7b9402e834","base":"ccd01e99664cbeafea0c20f65653c4952a98b7b4"}', NULL);
INSERT INTO released_bus.messages VALUES (4119, '01a2ac87-bfda-72e7-85ff-0ea44a23ad87', 1798190907354, 'worker-reviewed', 'orchestrator', 'review_request', 'reviewed', NULL, '{"branch":"feat/reviewed","commit":"7148848526ab8278a3f4b82252659c7b9402e834","target":"main"}', NULL);
INSERT INTO released_bus.messages VALUES (4120, '01a2ac87-c01f-7497-83d7-4ac71d2ae9b5', 1798190907423, 'orchestrator', '@tasks', 'state_change', 'open', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4121, '01a2ac87-c01f-7c6e-8b86-102392c49092', 1798190907423, 'orchestrator', 'worker-open', 'task_assign', 'open', NULL, '{"description":"Still at work","branch":"feat/open","target":"main","worktree":".worker-state/worktrees/open"}', NULL);
INSERT INTO released_bus.messages VALUES (4122, '01a2ac87-c027-7775-89aa-4e447389c997', 1798190907431, 'worker-open', '@tasks', 'state_change', 'open', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4123, '01a2ac87-c027-72d1-8569-028f898a43f0', 1798190907431, 'worker-open', 'orchestrator', 'task_claim', 'open', NULL, '{"worker":"worker-open","token":4}', NULL);
INSERT INTO released_bus.messages VALUES (4124, '01a2ac87-c044-7fa5-88a3-5605bb02929a', 1798190907460, 'orchestrator', '@tasks', 'state_change', 'queued', NULL, '{"from":null,"to":"QUEUED"}', NULL);
INSERT INTO released_bus.messages VALUES (4125, '01a2ac87-c046-71cd-86fa-09ae111d70ba', 1798190907462, 'orchestrator', '@tasks', 'control', 'queued', NULL, '{"scope":"task","name":"queued","requested":"paused","supervisors":0}', NULL);
INSERT INTO released_bus.messages VALUES (4126, '01a2ac87-c048-7da2-872a-46efc6231bff', 1798190907464, 'orchestrator', '@tasks', 'state_change', 'orphan', NULL, '{"from":null,"to":"ASSIGNED"}', NULL);
INSERT INTO released_bus.messages VALUES (4127, '01a2ac87-c048-7eb3-89aa-096132803f78', 1798190907464, 'orchestrator', 'worker-orphan', 'task_assign', 'orphan', NULL, '{"description":"","branch":null,"target":null,"worktree":null}', NULL);
INSERT INTO released_bus.messages VALUES (4128, '01a2ac87-c15b-77a1-84fd-63236936a596', 1798190907739, 'worker-orphan', '@agents', 'agent_started', NULL, NULL, '{"pid":13625}', NULL);
INSERT INTO released_bus.messages VALUES (4129, '01a2ac87-c15f-796e-80dd-17137e360128', 1798190907743, 'worker-orphan', '@tasks', 'state_change', 'orphan', NULL, '{"from":"ASSIGNED","to":"WORKING"}', NULL);
INSERT INTO released_bus.messages VALUES (4130, '01a2ac87-c160-719d-8e6c-3c03eece3d24', 1798190907744, 'worker-orphan', 'orchestrator', 'task_claim', 'orphan', NULL, '{"worker":"worker-orphan","token":6}', NULL);
INSERT INTO released_bus.messages VALUES (4131, 'turn:01a2ac87-c163-711e-8089-14ca3a484711:submitted', 1798190907749, 'worker-orphan', '@journal', 'turn_submitted', '01a2ac87-c163-711e-8089-14ca3a484711', NULL, NULL, 'sha256-bbc1298ad6616484c5311a1024ab075edea3e40e254f0c690d8c17d49a30bac0');
INSERT INTO released_bus.messages VALUES (4132, 'turn:01a2ac87-c163-711e-8089-14ca3a484711:worker_started', 1798190907751, 'worker-orphan', '@journal', 'turn_worker_started', '01a2ac87-c163-711e-8089-14ca3a484711', NULL, NULL, NULL);
INSERT INTO released_bus.messages VALUES (4133, 'turn:01a2ac87-c163-711e-8089-14ca3a484711:assistant_started', 1798190907758, 'worker-orphan', '@journal', 'turn_assistant_started', '01a2ac87-c163-711e-8089-14ca3a484711', NULL, NULL, NULL);
INSERT INTO released_bus.messages VALUES (4135, '01a2ac87-c81a-7037-82c4-48ead8dacdad', 1798190909466, 'author', 'author', 'outbox_conflict', '01a2ac87-c603-7d53-836e-7cd5f0797f7a', NULL, '{"outbox_id":"01a2ac87-c603-7d53-836e-7cd5f0797f7a","method":"PATCH","path":"/tasks/1","status":"conflict","reason":"/tasks/1 has changed since it was read","text":"This write is not delivered. See `agentbus outbox show 01a2ac87-c603-7d53-836e-7cd5f0797f7a`."}', NULL);
INSERT INTO released_bus.meta VALUES ('schema_version', '9');
INSERT INTO released_bus.meta VALUES ('upgraded_on', 'example');
INSERT INTO released_bus.task_claims VALUES ('deploy', 'reader', 1798190906373, 1798194506373);
INSERT INTO released_bus.task_claims VALUES ('reviewed', 'worker-reviewed', 1798190907307, 1798192707307);
INSERT INTO released_bus.task_claims VALUES ('open', 'worker-open', 1798190907431, 1798192707432);
INSERT INTO released_bus.task_claims VALUES ('@files/worker-open:src/**', 'worker-open', 1798190907448, 1798192707448);
INSERT INTO released_bus.task_claims VALUES ('orphan', 'worker-orphan', 1798190907743, 1798190967744);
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
