-- Has PostgreSQL tell Covey of changed rows, for a source with `notify`. The function serves any
-- table. Its two arguments are the channel and the key's column.

CREATE OR REPLACE FUNCTION covey_notify() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    keys text[] := '{}';
BEGIN
    IF TG_LEVEL = 'STATEMENT' THEN
        PERFORM pg_notify(TG_ARGV[0], '');  -- an empty payload flushes the group
    ELSE
        EXECUTE format('SELECT ARRAY[($1).%1$I::text, ($2).%1$I::text]', TG_ARGV[1])
            INTO keys USING OLD, NEW;
        -- No other key can be cached, and a longer payload could fail the transaction.
        PERFORM pg_notify(TG_ARGV[0], key) FROM unnest(keys) AS key
            WHERE octet_length(key) BETWEEN 1 AND 4096;
    END IF;
    RETURN NULL;
END
$$;

-- For each table:

CREATE TRIGGER covey_rows AFTER INSERT OR UPDATE OR DELETE ON scores
    FOR EACH ROW EXECUTE FUNCTION covey_notify('scores_changed', 'name');

CREATE TRIGGER covey_truncate AFTER TRUNCATE ON scores
    FOR EACH STATEMENT EXECUTE FUNCTION covey_notify('scores_changed');
