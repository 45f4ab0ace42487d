-- For served topics, which rows each partition's last transactions changed. Gateways follow it to
-- keep their caches true. Partition -1 has the invalidations that users ask for.
CREATE TABLE pgflush.changes (
    group_id    text        NOT NULL,
    topic       text        NOT NULL,
    partition   integer     NOT NULL,
    revision    bigint      NOT NULL, -- counts from 1, without gaps
    -- The partition's next offset before and after, which show a flush that left no row here.
    from_offset bigint      NOT NULL,
    to_offset   bigint      NOT NULL,
    keys        bytea,                -- a 32-bit hash of each row key; null for all rows
    stale       bigint[]    NOT NULL, -- the offsets of urgent records that lost to the row's version
    logged_at   timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (group_id, topic, partition, revision)
);
ALTER TABLE pgflush.changes ALTER keys SET STORAGE EXTERNAL;

-- Whoever may use the offsets may use this.
EXECUTE (
    SELECT coalesce(string_agg(format('GRANT %s ON pgflush.changes TO %s', privilege_type, grantee::regrole), ';'), 'SELECT')
    FROM pg_class, aclexplode(relacl) WHERE oid = 'pgflush.offsets'::regclass AND grantee <> 0);
