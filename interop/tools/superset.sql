-- Superset reads the schema through SQLAlchemy 1.4.

-- schema: tables
SELECT rel.relname FROM pg_class rel JOIN pg_namespace sp ON sp.oid = rel.relnamespace
WHERE sp.nspname = 'public' AND rel.relkind IN ('r', 'p') AND pg_catalog.pg_table_is_visible(rel.oid);

-- schema: columns, with defaults and identities
SELECT col.attname, pg_catalog.format_type(col.atttypid, col.atttypmod), col.attnotnull, note.description,
  (SELECT pg_catalog.pg_get_expr(def.adbin, def.adrelid) FROM pg_catalog.pg_attrdef def
   WHERE col.atthasdef AND def.adrelid = col.attrelid AND def.adnum = col.attnum) AS DEFAULT,
  (SELECT json_build_object('first', seq.seqstart) FROM pg_catalog.pg_sequence seq
   WHERE seq.seqrelid = pg_catalog.pg_get_serial_sequence(col.attrelid::regclass::text, col.attname)::regclass::oid) AS counter
FROM pg_catalog.pg_attribute col
LEFT JOIN pg_catalog.pg_description note ON note.objoid = col.attrelid AND note.objsubid = col.attnum
WHERE col.attrelid = 'calls'::regclass AND col.attnum > 0 AND NOT col.attisdropped ORDER BY col.attnum;

-- schema: a primary key
SELECT col.attname, part.place FROM pg_attribute col
JOIN (SELECT unnest(indkey) number, generate_subscripts(indkey, 1) place FROM pg_index
      WHERE indisprimary AND indrelid = 'account'::regclass) part ON part.number = col.attnum
WHERE col.attrelid = 'account'::regclass ORDER BY part.place;

-- schema: foreign keys
SELECT fk.conname, pg_catalog.pg_get_constraintdef(fk.oid, true) AS definition, sp.nspname
FROM pg_catalog.pg_constraint fk, pg_namespace sp, pg_class target
WHERE fk.conrelid = 'calls'::regclass AND fk.contype = 'f' AND target.oid = confrelid AND sp.oid = target.relnamespace
ORDER BY 1;

-- schema: other indexes
SELECT col.attname, idx.indkey::varchar FROM pg_index idx
LEFT JOIN pg_attribute col ON col.attrelid = idx.indrelid AND col.attnum = ANY(idx.indkey)
WHERE idx.indrelid = 'person'::regclass AND idx.indisprimary = 'f';

-- chart: a big number
SELECT COUNT(*) AS count FROM public.calls LIMIT 50000;

-- chart: a pie
SELECT src_city AS src_city, sum(minutes) AS "SUM(minutes)" FROM public.calls WHERE kind IN ('voice', 'video')
GROUP BY src_city ORDER BY "SUM(minutes)" DESC LIMIT 100;

-- chart: months of a date, in a range
SELECT DATE_TRUNC('month', day) AS day, kind AS kind, AVG(cost) AS "AVG(cost)" FROM public.calls
WHERE day >= TO_DATE('2024-01-01', 'YYYY-MM-DD') AND day < TO_DATE('2024-07-01', 'YYYY-MM-DD')
GROUP BY DATE_TRUNC('month', day), kind ORDER BY "AVG(cost)" DESC LIMIT 10000;

-- chart: weeks of a timestamp, in a range of whole days
SELECT DATE_TRUNC('week', rang) AS rang, COUNT(*) AS count FROM public.calls
WHERE rang >= TO_TIMESTAMP('2024-02-01 00:00:00.000000', 'YYYY-MM-DD HH24:MI:SS.US')
  AND rang < TO_TIMESTAMP('2024-05-01 00:00:00.000000', 'YYYY-MM-DD HH24:MI:SS.US')
GROUP BY DATE_TRUNC('week', rang) LIMIT 10000;

-- chart: the top two series by quarter of an instant
SELECT DATE_TRUNC('quarter', placed) AS placed, src_city AS src_city, sum(minutes) AS "SUM(minutes)" FROM public.calls
JOIN (SELECT src_city AS src_city__, sum(minutes) AS mme_inner__ FROM public.calls GROUP BY src_city
      ORDER BY mme_inner__ DESC LIMIT 2) AS series_limit ON src_city = src_city__
GROUP BY DATE_TRUNC('quarter', placed), src_city ORDER BY "SUM(minutes)" DESC, 1, 2 LIMIT 10000;

-- chart: a pivot of a virtual dataset
SELECT src_team AS src_team, dst_team AS dst_team, max(minutes) AS "MAX(minutes)"
FROM (SELECT * FROM calls WHERE kind <> 'fax') AS virtual_table GROUP BY src_team, dst_team HAVING (COUNT(*) > 3) LIMIT 10000;

-- chart: the values of a filter
SELECT DISTINCT kind AS column_values FROM public.calls LIMIT 10000;

-- chart: a metric in seconds
SELECT kind AS kind, SUM(minutes * 60) AS seconds FROM public.calls GROUP BY kind ORDER BY seconds DESC LIMIT 1000;

-- chart: different callers
SELECT src_city AS src_city, COUNT(DISTINCT caller) AS "COUNT_DISTINCT(caller)" FROM public.calls GROUP BY src_city LIMIT 1000;
