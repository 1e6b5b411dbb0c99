-- agentbus reads without a lock. It then sends one message that takes the write lock, checks that
-- those reads still give the same rows, writes, and commits. This function fails such a check.
CREATE FUNCTION bus_require(unchanged boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF unchanged IS NOT TRUE THEN
        RAISE serialization_failure USING MESSAGE = 'agentbus will repeat this transaction';
    END IF;
END $$;

-- Before its commit, a transaction may have to read what it is going to write. This runs each script
-- and then the query, and rolls all of that back. Only then does it return each result, as JSON. A
-- client that is slow to receive them therefore holds no lock.
CREATE FUNCTION bus_preview(query text, VARIADIC scripts text[]) RETURNS SETOF text
LANGUAGE plpgsql AS $$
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

-- A transaction needs a new lease's token before it commits, so it draws the token beforehand.
-- Meanwhile, a lease with a higher token may begin and end on the same key. This table lets the
-- commit notice that. It has the highest ended token of all keys that hash to each of 1024 slots.
CREATE TABLE bus_ended_tokens (
    slot  INTEGER PRIMARY KEY,
    token BIGINT NOT NULL
);

-- These two run with their owner's rights, so that a role needs no new grants.
CREATE FUNCTION bus_draw_token() RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    RETURN nextval(pg_get_serial_sequence('bus_tokens', 'token'));
END $$;

-- Each release since this format tells the server which format it knows.
CREATE FUNCTION bus_caller_is_older() RETURNS boolean LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT COALESCE(NULLIF(current_setting('agentbus.schema_version', true), ''), '0')::integer
        < (SELECT value::integer FROM meta WHERE key = 'schema_version')
$$;

-- Every release stops at this error code.
CREATE FUNCTION bus_refuse_older_caller() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE undefined_table USING MESSAGE =
        'the bus has been upgraded. Upgrade agentbus on this host, and start it again';
END $$;

-- The next lease gets the token in the setting agentbus.token, or else a new one.
CREATE OR REPLACE FUNCTION bus_issue_token() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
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

-- With pg_temp last, a caller's temporary table cannot stand in for one of the bus's.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['bus_draw_token', 'bus_issue_token'] LOOP
        EXECUTE format('ALTER FUNCTION %I() SET search_path = %I, pg_temp', name, current_schema());
    END LOOP;
END $$;

-- On a host that has not been upgraded, `agentbus` can no longer open the bus. A supervisor there
-- would use up the attempts of one task after another.
CREATE FUNCTION bus_refuse_old_supervisor() RETURNS trigger LANGUAGE plpgsql
SET search_path FROM CURRENT AS $$
BEGIN
    IF bus_caller_is_older()
        AND NOT EXISTS (SELECT 1 FROM meta WHERE key = 'upgraded_on' AND value = NEW.host)
    THEN
        PERFORM bus_refuse_older_caller();
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER bus_supervisor_takes_task BEFORE UPDATE OF task_id ON bus_supervisors
FOR EACH ROW WHEN (NEW.task_id IS NOT NULL) EXECUTE FUNCTION bus_refuse_old_supervisor();
