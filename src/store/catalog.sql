-- One table as JSON: its columns, the indexes that can back a row key, and what this role lacks.
WITH RECURSIVE
target AS (
    SELECT c.oid, c.relkind, c.relrowsecurity, format('%I.%I', n.nspname, c.relname) AS name
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = to_regclass($1)
),
attribute AS (
    SELECT a.*, row_number() OVER (ORDER BY a.attnum) - 1 AS place
    FROM pg_attribute a JOIN target ON a.attrelid = target.oid
    WHERE a.attnum > 0 AND NOT a.attisdropped
),
-- A column's type, then what each domain and array on the way down is made of.
layer (attnum, depth, type, typmod) AS (
    SELECT attnum, 0, atttypid, atttypmod FROM attribute
    UNION ALL
    SELECT attnum, depth + 1, CASE typtype WHEN 'd' THEN typbasetype ELSE typelem END, greatest(typmod, typtypmod)
    FROM layer JOIN pg_type t ON t.oid = layer.type
    WHERE typtype = 'd' OR typinput = 'array_in'::regproc
),
sequence AS (
    SELECT d.adnum, s.oid
    FROM pg_attrdef d JOIN target ON d.adrelid = target.oid
    JOIN pg_depend p ON p.classid = 'pg_attrdef'::regclass AND p.objid = d.oid AND p.refclassid = 'pg_class'::regclass
    JOIN pg_class s ON s.oid = p.refobjid AND s.relkind = 'S'
),
cascaded (oid) AS (
    SELECT conrelid FROM pg_constraint JOIN target ON confrelid = target.oid WHERE confdeltype IN ('c', 'n', 'd')
    UNION
    SELECT conrelid FROM pg_constraint JOIN cascaded ON confrelid = cascaded.oid WHERE confdeltype IN ('c', 'n', 'd')
)
SELECT json_build_object(
    'oid', target.oid::int8,
    'name', target.name,
    'is_table', relkind IN ('r', 'p'),
    'role', quote_ident(current_user),
    'lacks', ARRAY(
        SELECT privilege FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) privilege
        WHERE NOT has_table_privilege(target.oid, privilege)),
    'lacks_sequences', ARRAY(
        SELECT oid::regclass::text FROM sequence
        WHERE NOT CASE WHEN adnum > 0 THEN has_sequence_privilege(oid, 'USAGE, UPDATE') END),
    'guarded', relrowsecurity OR EXISTS (
        SELECT FROM pg_trigger
        WHERE NOT tgisinternal AND tgrelid IN (SELECT target.oid UNION SELECT relid FROM pg_partition_tree(target.oid))),
    'has_deferrable_index', EXISTS (SELECT FROM pg_index WHERE indrelid = target.oid AND NOT indimmediate),
    'cascades_to', ARRAY(SELECT oid::int8 FROM cascaded),
    'rules', ARRAY(
        SELECT json_build_object('name', conname, 'breach', CASE contype
            WHEN 'c' THEN format('NOT (%s)', pg_get_expr(conbin, conrelid))
            ELSE (SELECT format('(%s) IS NOT NULL AND NOT EXISTS (SELECT FROM %s p WHERE (%s) = (%1$s))',
                    string_agg(format('t.%I', own.attname), ', '), confrelid::regclass, string_agg(format('p.%I', parent.attname), ', '))
                FROM unnest(conkey, confkey) AS pair (own, parent)
                JOIN attribute own ON own.attnum = pair.own
                JOIN pg_attribute parent ON parent.attrelid = confrelid AND parent.attnum = pair.parent) END)
        FROM pg_constraint
        WHERE conrelid = target.oid
            AND (contype = 'c' OR contype = 'f' AND confrelid <> conrelid AND has_table_privilege(confrelid, 'SELECT'))),
    'columns', ARRAY(
        SELECT json_build_object(
            'name', attname,
            'number', attnum,
            'declared', format_type(atttypid, atttypmod),
            'nullable', NOT attnotnull AND NOT own.typnotnull,
            'default', CASE
                WHEN attidentity <> '' THEN format('nextval(%L)', pg_get_serial_sequence(target.name, attname))
                ELSE coalesce(pg_get_expr(adbin, adrelid), pg_get_expr(own.typdefaultbin, 0)) END,
            'serial', attidentity <> '' OR attnum IN (SELECT adnum FROM sequence),
            'fixed', attidentity = 'a',
            'generated', attgenerated <> '',
            'layers', ARRAY(
                SELECT json_build_object(
                    'oid', t.oid::int8, 'typmod', typmod, 'name', format_type(t.oid, -1), 'delimiter', typdelim,
                    'is_array', typinput = 'array_in'::regproc, 'is_enum', typtype = 'e')
                FROM layer JOIN pg_type t ON t.oid = layer.type
                WHERE layer.attnum = attribute.attnum AND typtype <> 'd'
                ORDER BY depth))
        FROM attribute JOIN pg_type own ON own.oid = atttypid
        LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
        ORDER BY attnum),
    'indexes', ARRAY(
        SELECT json_build_object('primary', indisprimary, 'parts', ARRAY(
            SELECT json_build_object(
                'column', attribute.place,
                'equals', format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname),
                'collation', CASE WHEN c.oid IS NOT NULL THEN format('%s.%I', collnamespace::regnamespace, collname) END,
                'deterministic', coalesce(collisdeterministic, true))
            FROM generate_series(0, indnkeyatts - 1) part
            JOIN attribute ON attnum = indkey[part]
            JOIN pg_opclass class ON class.oid = indclass[part]
            JOIN pg_amop ON amopfamily = opcfamily AND amopstrategy = 3
                AND amoplefttype = opcintype AND amoprighttype = opcintype
            JOIN pg_operator o ON o.oid = amopopr
            LEFT JOIN pg_collation c ON c.oid = indcollation[part]
            ORDER BY part))
        FROM pg_index
        WHERE indrelid = target.oid AND indisunique AND indisvalid AND indimmediate
            AND indpred IS NULL AND indexprs IS NULL
        ORDER BY indisprimary DESC, indexrelid)
)::text
FROM target
