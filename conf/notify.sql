-- Has PostgreSQL tell Covey of changed rows, for a source with `notify`. Load it once into each
-- database, as a superuser if you can; loading it again is harmless. Then, as a table's owner:
--
--   CALL covey_watch('scores', 'scores_changed', 'name');       -- table, channel, key column
--   CALL covey_watch('members', 'teams', 'team', 'name');       -- for keys like red:Tom
--   CALL covey_watch('members', 'teams', ARRAY['team', 'name'], separator => '/');
--   SELECT * FROM covey_watches();
--   CALL covey_unwatch('members');                              -- or ('members', 'teams')
--
-- A payload is a key: each of its columns cast to text, under the settings that nodes use. An empty
-- payload flushes the group. A key that is empty, has a NULL or is over 4096 bytes cannot be cached,
-- and is not sent.

-- A watch is a trigger function of its own, covey_ID, and the triggers that run it:
--
--   covey_ID_rows, covey_ID_truncate              on the table; the second's argument describes it
--   covey_ID_child_rows, covey_ID_child_truncate  on each table below it. PostgreSQL itself gives
--                                                 partitions the first.
--
-- Nothing depends on an OID or a column's number, which a restore would change.
CREATE OR REPLACE FUNCTION covey_watches()
RETURNS TABLE (watched regclass, channel text, columns text[], separator text, handler regprocedure)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT tgrelid::regclass, watch->>'channel',
           ARRAY(SELECT jsonb_array_elements_text(watch->'columns')), watch->>'separator',
           tgfoid::regprocedure
    FROM (SELECT tgrelid, tgfoid,
                 convert_from(btrim(tgargs, decode('00', 'hex')), getdatabaseencoding())::jsonb
          FROM pg_trigger WHERE tgname ~ '^covey_[0-9a-f]{16}_truncate$' AND tgnargs = 1
         ) AS found(tgrelid, tgfoid, watch)
$$;

-- The definition of a watch's function, from its language on. It names its columns, because a query
-- that is planned for each row takes four times as long. It calls nothing of Covey's, so that
-- writers need no grant.
CREATE OR REPLACE FUNCTION covey_handler_definition(watched regclass, channel text, columns text[],
                                                    separator text)
RETURNS text LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    settings CONSTANT text[] := ARRAY['TimeZone = ''UTC''', 'DateStyle = ISO',
        'IntervalStyle = postgres', 'extra_float_digits = 1', 'bytea_output = hex'];
    -- No setting changes the text of these.
    plain_types CONSTANT oid[] :=
        '{text, varchar, bpchar, name, int2, int4, int8, numeric, bool, uuid, inet, cidr}'::regtype[];
    is_plain CONSTANT boolean := (SELECT bool_and(atttypid = ANY (plain_types)) FROM pg_attribute
                                  WHERE attrelid = watched AND attname = ANY (columns));
    joint CONSTANT text := format(' || %L || ', separator);
    old_key text; new_key text; keys_query text; still_plain text;
BEGIN
    SELECT string_agg(format('OLD.%I::text', name), joint ORDER BY place),
           string_agg(format('NEW.%I::text', name), joint ORDER BY place),
           format('SELECT %s, %s', string_agg(format('($1).%I::text', name), joint ORDER BY place),
                                   string_agg(format('($2).%I::text', name), joint ORDER BY place)),
           string_agg(format('pg_typeof(NEW.%I)::oid = ANY (%L)', name, plain_types), ' AND ')
    INTO old_key, new_key, keys_query, still_plain
    FROM unnest(columns) WITH ORDINALITY AS part(name, place);

    RETURN format('LANGUAGE plpgsql %s AS %L',
        CASE WHEN NOT is_plain THEN 'SET ' || array_to_string(settings, ' SET ') END, format($body$
DECLARE
    old_key text COLLATE "C";
    new_key text COLLATE "C";
    is_spelt boolean := false;
    ignored text;  -- an assignment is quicker than PERFORM
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        ignored := pg_notify(%1$L, '');
        RETURN NULL;
    END IF;
    BEGIN
        old_key := %2$s;
        new_key := %3$s;
        is_spelt := %4$s;
    EXCEPTION WHEN OTHERS THEN  -- a column has changed since this session planned those
    END;
    IF NOT is_spelt THEN
        BEGIN
            %5$s;
            EXECUTE %6$L INTO old_key, new_key USING OLD, NEW;
            RAISE SQLSTATE 'CV000';  -- gives the writer its own settings back
        EXCEPTION
            WHEN SQLSTATE 'CV000' THEN
            WHEN OTHERS THEN
                IF current_setting('covey.has_warned', true) IS DISTINCT FROM 'on' THEN
                    ignored := set_config('covey.has_warned', 'on', true);
                    RAISE WARNING 'every write to %% flushes Covey''s group: %%', TG_TABLE_NAME, SQLERRM
                        USING HINT = 'Call covey_watch with the key''s present columns.';
                END IF;
                ignored := pg_notify(%1$L, '');
                RETURN NULL;
        END;
    END IF;
    IF octet_length(old_key) BETWEEN 1 AND 4096 THEN
        ignored := pg_notify(%1$L, old_key);
    END IF;
    IF new_key IS DISTINCT FROM old_key AND octet_length(new_key) BETWEEN 1 AND 4096 THEN
        ignored := pg_notify(%1$L, new_key);
    END IF;
    RETURN NULL;
END
$body$, channel, old_key, new_key, CASE WHEN is_plain THEN still_plain ELSE 'true' END,
        'SET LOCAL ' || array_to_string(settings, '; SET LOCAL '), keys_query));
END
$$;

CREATE OR REPLACE PROCEDURE covey_watch(watched regclass, channel text, columns text[],
                                        separator text DEFAULT ':')
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    present CONSTANT text[] := ARRAY(SELECT attname::text FROM pg_attribute
        WHERE attrelid = watched AND attnum > 0 AND NOT attisdropped
            AND attgenerated <> 'v'  -- a trigger cannot read a virtual column
        ORDER BY attnum);
    kind CONSTANT "char" := (SELECT relkind FROM pg_class WHERE oid = watched);
    names text[] := '{}';
    given text; watch text; id text; handler text; member record; outdated regprocedure;
BEGIN
    IF kind IS NULL OR kind NOT IN ('r', 'p') THEN
        RAISE wrong_object_type USING MESSAGE = format('%s is not a table', watched),
            HINT = 'For a view, watch the tables that it reads.';
    ELSIF coalesce(octet_length(channel), 0) NOT BETWEEN 1 AND 63 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'a channel''s name has 1 to 63 bytes';
    ELSIF coalesce(cardinality(columns), 0) NOT BETWEEN 1 AND 16 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'a key has 1 to 16 columns';
    ELSIF coalesce(separator, '') = '' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the separator is empty';
    END IF;
    FOREACH given IN ARRAY columns LOOP
        names := names || (SELECT name FROM unnest(present) AS name
                           WHERE given IN (name, '"' || replace(name, '"', '""') || '"')
                           ORDER BY name <> given LIMIT 1);
        IF names[cardinality(names)] IS NULL THEN
            RAISE undefined_column USING MESSAGE = format('%s has no column %L', watched, given),
                HINT = format('Its stored columns are %s.', array_to_string(present, ', '));
        END IF;
    END LOOP;

    -- This takes the place of the same watch, and of any on the channel that has lost a column.
    PERFORM set_config('covey.is_changing_triggers', 'on', true);
    EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', watched);
    FOR outdated IN SELECT old.handler FROM covey_watches() AS old
        WHERE (old.watched, old.channel) = (covey_watch.watched, covey_watch.channel)
            AND ((old.columns, old.separator) = (names, covey_watch.separator)
                 OR NOT old.columns <@ present)
    LOOP
        CALL covey_drop_handler(outdated);
    END LOOP;

    watch := jsonb_build_object('channel', channel, 'columns', names, 'separator', separator);
    id := 'covey_' || left(encode(sha256(convert_to(
        watched::oid || watch || clock_timestamp(), 'UTF8')), 'hex'), 16);
    handler := format('%s.%I', (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = watched), id);
    EXECUTE format('CREATE FUNCTION %s() RETURNS trigger %s', handler,
                   covey_handler_definition(watched, channel, names, separator));
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s() TO PUBLIC', handler);  -- to add a partition
    BEGIN  -- so that the table's owner can repeat or undo the call
        EXECUTE format('ALTER FUNCTION %s() OWNER TO %s', handler,
                       (SELECT relowner::regrole FROM pg_class WHERE oid = watched));
    EXCEPTION WHEN insufficient_privilege THEN
    END;

    -- ALWAYS, because logical replication and some bulk loaders skip ordinary triggers.
    FOR member IN
        WITH RECURSIVE tree(relid) AS (
            SELECT watched::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = relid)
        SELECT relid::regclass, id || CASE WHEN relid <> watched THEN '_child' ELSE '' END || ending AS name,
               events, level, CASE WHEN relid = watched AND level = 'STATEMENT'
                                   THEN quote_literal(watch) END AS argument
        FROM tree JOIN pg_class ON oid = relid, (VALUES ('_rows', 'INSERT OR UPDATE OR DELETE', 'ROW'),
            ('_truncate', 'TRUNCATE', 'STATEMENT')) AS triggers(ending, events, level)
        WHERE relkind <> 'f' AND (level = 'STATEMENT' OR relid = watched OR NOT relispartition)
    LOOP
        EXECUTE format('CREATE TRIGGER %2$I AFTER %3$s ON %1$s FOR EACH %4$s EXECUTE FUNCTION %5$s(%6$s);
                        ALTER TABLE %1$s ENABLE ALWAYS TRIGGER %2$I',
                       member.relid, member.name, member.events, member.level, handler, member.argument);
    END LOOP;
    PERFORM set_config('covey.is_changing_triggers', '', true);

    IF (kind = 'p' OR EXISTS (SELECT FROM pg_inherits WHERE inhparent = watched))
        AND NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'covey_tables' AND evtenabled <> 'D')
    THEN
        RAISE WARNING 'Covey will not hear when % gains or loses a partition or child table', watched
            USING HINT = format('Have a superuser load notify.sql. Otherwise repeat this call after '
                'each such change, and run NOTIFY %I if rows came or went with it.', channel);
    END IF;
END
$$;

CREATE OR REPLACE PROCEDURE covey_watch(watched regclass, channel text, VARIADIC columns text[])
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    CALL covey_watch(watched, channel, columns, separator => ':');
END
$$;

CREATE OR REPLACE PROCEDURE covey_drop_handler(handler regprocedure)
LANGUAGE plpgsql SET client_min_messages = warning AS $$
BEGIN
    EXECUTE format('DROP FUNCTION %s CASCADE', handler);  -- with its triggers
END
$$;

-- Also drops the caller's functions whose tables have been dropped.
CREATE OR REPLACE PROCEDURE covey_unwatch(watched regclass, channel text DEFAULT NULL)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    handler regprocedure;
BEGIN
    FOR handler IN
        SELECT old.handler FROM covey_watches() AS old WHERE old.watched = covey_unwatch.watched
            AND old.channel = coalesce(covey_unwatch.channel, old.channel)
        UNION
        SELECT oid::regprocedure FROM pg_proc WHERE proname ~ '^covey_[0-9a-f]{16}$'
            AND pg_get_userbyid(proowner) = current_user AND oid NOT IN (SELECT tgfoid FROM pg_trigger)
    LOOP
        CALL covey_drop_handler(handler);
    END LOOP;
END
$$;

-- Event triggers follow the partitions and child tables that come and go. No row trigger fires for
-- their rows, so the group is flushed. The function has a superuser's rights, so it calls nothing that
-- another role could replace.
DO $install$
DECLARE
    verbosity CONSTANT text := current_setting('client_min_messages');
BEGIN
    SET LOCAL client_min_messages = warning;
    DROP EVENT TRIGGER IF EXISTS covey_tables;  -- it may be of a copy in another schema
    DROP EVENT TRIGGER IF EXISTS covey_drops;
    DROP FUNCTION IF EXISTS covey_follow_tables() CASCADE;
    PERFORM set_config('client_min_messages', verbosity, true);
    CREATE FUNCTION covey_follow_tables() RETURNS event_trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    DECLARE
        watch record; change record; must_flush boolean;
    BEGIN
        IF current_setting('covey.is_changing_triggers', true) = 'on' THEN
            RETURN;
        ELSIF TG_EVENT = 'sql_drop' THEN
            PERFORM FROM pg_event_trigger_dropped_objects()
            WHERE object_type = 'trigger' AND starts_with(address_names[3], 'covey_');
        ELSE
            PERFORM FROM pg_event_trigger_ddl_commands() JOIN pg_class ON oid = objid
            WHERE relhassubclass OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = objid)
                OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = objid AND tgname ~ '^covey_');
        END IF;
        IF NOT FOUND THEN  -- most commands have nothing to do with a tree of tables
            RETURN;
        END IF;
        PERFORM set_config('covey.is_changing_triggers', 'on', true);
        FOR watch IN  -- relhassubclass is still set just after the last child has gone
            SELECT tgrelid AS watched, tgfoid AS handler, left(tgname, -length('_truncate')) AS id,
                   convert_from(btrim(tgargs, decode('00', 'hex')), getdatabaseencoding()) AS description
            FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid
            WHERE tgname ~ '^covey_[0-9a-f]{16}_truncate$' AND tgnargs = 1 AND relhassubclass
        LOOP
            BEGIN
                must_flush := false;
                IF TG_EVENT = 'sql_drop' THEN
                    must_flush := EXISTS (SELECT FROM pg_event_trigger_dropped_objects()
                        WHERE object_type = 'trigger' AND address_names[3] = watch.id || '_child_truncate');
                ELSE
                    FOR change IN
                        WITH RECURSIVE tree(relid) AS (
                            SELECT watch.watched
                            UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = relid),
                        wanted AS (
                            SELECT relid, watch.id || ending AS name, events, level
                            FROM tree JOIN pg_class ON oid = relid,
                                (VALUES ('_child_rows', 'INSERT OR UPDATE OR DELETE', 'ROW'),
                                        ('_child_truncate', 'TRUNCATE', 'STATEMENT')
                                ) AS triggers(ending, events, level)
                            WHERE relid <> watch.watched AND relkind <> 'f'
                                AND (level = 'STATEMENT' OR NOT relispartition)),
                        present AS (
                            SELECT tgrelid AS relid, tgname::text COLLATE "default" AS name FROM pg_trigger
                            WHERE tgfoid = watch.handler AND starts_with(tgname, watch.id || '_child_'))
                        SELECT relid::regclass, name, events, level
                        FROM wanted FULL JOIN present USING (relid, name)
                        WHERE wanted.relid IS NULL OR present.relid IS NULL
                    LOOP
                        EXECUTE format(CASE WHEN change.events IS NULL THEN 'DROP TRIGGER %2$I ON %1$s' ELSE
                            'CREATE TRIGGER %2$I AFTER %3$s ON %1$s FOR EACH %4$s EXECUTE FUNCTION %5$s;
                             ALTER TABLE %1$s ENABLE ALWAYS TRIGGER %2$I' END,
                            change.relid, change.name, change.events, change.level,
                            watch.handler::regprocedure);
                        must_flush := TG_TAG = 'ALTER TABLE';  -- a new table is empty
                    END LOOP;
                END IF;
                IF must_flush THEN
                    PERFORM pg_notify(watch.description::jsonb->>'channel', '');
                END IF;
            EXCEPTION WHEN OTHERS THEN  -- this runs for everybody's migrations, and must fail none
                RAISE WARNING 'Covey cannot follow the tables below %: %', watch.watched::regclass, SQLERRM
                    USING HINT = 'Call covey_watch for it again.';
                BEGIN
                    PERFORM pg_notify(watch.description::jsonb->>'channel', '');
                EXCEPTION WHEN OTHERS THEN
                END;
            END;
        END LOOP;
        PERFORM set_config('covey.is_changing_triggers', '', true);
    END
    $$;
    CREATE EVENT TRIGGER covey_tables ON ddl_command_end
        WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE SCHEMA') EXECUTE FUNCTION covey_follow_tables();
    CREATE EVENT TRIGGER covey_drops ON sql_drop EXECUTE FUNCTION covey_follow_tables();
    ALTER EVENT TRIGGER covey_tables ENABLE ALWAYS;
    ALTER EVENT TRIGGER covey_drops ENABLE ALWAYS;
EXCEPTION WHEN insufficient_privilege THEN  -- covey_watch warns where that matters
END
$install$;

-- For triggers that are written by hand. Its arguments are the channel and, for a row trigger, the
-- key's column. covey_watch is quicker. A time keeps the writer's zone, as nodes of 0.1.0 need.
CREATE OR REPLACE FUNCTION covey_notify() RETURNS trigger LANGUAGE plpgsql
SET DateStyle = 'ISO' SET IntervalStyle = 'postgres' SET extra_float_digits = 1
SET bytea_output = 'hex' AS $$
DECLARE
    keys text[];
    key text;
BEGIN
    IF TG_LEVEL = 'ROW' THEN
        BEGIN
            EXECUTE format('SELECT ARRAY[($1).%1$I::text, ($2).%1$I::text]', TG_ARGV[1])
                INTO keys USING OLD, NEW;
        EXCEPTION WHEN undefined_column THEN
            RAISE WARNING 'every write to % flushes Covey''s group: %', TG_TABLE_NAME, SQLERRM;
        END;
    END IF;
    FOREACH key IN ARRAY coalesce(keys, '{""}') LOOP
        IF keys IS NULL OR octet_length(key) BETWEEN 1 AND 4096 THEN
            key := pg_notify(TG_ARGV[0], key);
        END IF;
    END LOOP;
    RETURN NULL;
END
$$;

-- The table of scores.sql, if it is there and has no triggers of Covey's yet.
DO $$
BEGIN
    IF ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass('scores')
             AND attnum > 0 ORDER BY attnum) = '{name, score}' AND NOT EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = to_regclass('scores') AND tgname ~ '^covey_')
    THEN
        CALL covey_watch('scores', 'scores_changed', 'name');
        RAISE NOTICE 'the example table scores is now watched, on the channel scores_changed';
    END IF;
EXCEPTION WHEN wrong_object_type OR insufficient_privilege THEN  -- another table
END
$$;
