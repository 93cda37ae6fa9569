-- Metabase uses the JDBC driver, and has queries of its own for its sync.

-- schema: tables
SELECT "sp"."nspname" AS "schema", "rel"."relname" AS "name",
  CASE "rel"."relkind" WHEN 'r' THEN 'TABLE' WHEN 'v' THEN 'VIEW' ELSE NULL END AS "type",
  "note"."description", NULLIF("use"."n_live_tup", 0) < 0 AND false AS "odd"
FROM "pg_catalog"."pg_class" AS "rel" INNER JOIN "pg_catalog"."pg_namespace" AS "sp" ON "sp"."oid" = "rel"."relnamespace"
LEFT JOIN "pg_catalog"."pg_description" AS "note" ON "note"."objoid" = "rel"."oid" AND "note"."classoid" = 'pg_class'::regclass
LEFT JOIN "pg_stat_user_tables" AS "use" ON "use"."schemaname" = "sp"."nspname" AND "use"."relname" = "rel"."relname"
WHERE "sp"."nspname" !~ '^pg_' AND "sp"."nspname" IN ('public') AND rel.relkind IN ('r', 'v', 'm')
ORDER BY "type" ASC, "schema" ASC, "name" ASC;

-- schema: what may be read
WITH rights AS (
  SELECT NULL AS role, every.schemaname AS schema, every.name AS table,
    pg_catalog.has_any_column_privilege(current_user, '"' || every.schemaname || '"."' || replace(every.name, '"', '""') || '"', 'select') AS select
  FROM (SELECT schemaname, tablename AS name FROM pg_catalog.pg_tables UNION SELECT schemaname, viewname FROM pg_catalog.pg_views
        UNION SELECT schemaname, matviewname FROM pg_catalog.pg_matviews) every
  WHERE every.schemaname = 'public' AND pg_catalog.has_schema_privilege(current_user, every.schemaname, 'usage'))
SELECT r.* FROM rights r;

-- schema: fields
SELECT "col"."column_name" AS "name",
  CASE WHEN "col"."udt_schema" IN ('public', 'pg_catalog') THEN FORMAT('%s', "col"."udt_name")
    ELSE FORMAT('"%s"."%s"', "col"."udt_schema", "col"."udt_name") END AS "database-type",
  "col"."ordinal_position" - 1 AS "database-position", "col"."table_name" AS "table-name",
  "key"."column_name" IS NOT NULL AS "pk?",
  COL_DESCRIPTION(CAST(CAST(FORMAT('%I.%I', CAST("col"."table_schema" AS TEXT), CAST("col"."table_name" AS TEXT)) AS REGCLASS) AS OID), "col"."ordinal_position") AS "field-comment",
  ("column_default" IS NULL OR LOWER("column_default") = 'null') AND "is_nullable" = 'NO' AND NOT "is_identity" <> 'NO' AS "database-required",
  "is_generated" = 'ALWAYS' AS "database-is-generated"
FROM "information_schema"."columns" AS "col"
LEFT JOIN (SELECT "con"."table_name", "part"."column_name" FROM "information_schema"."table_constraints" AS "con"
           INNER JOIN "information_schema"."key_column_usage" AS "part" ON "part"."constraint_name" = "con"."constraint_name"
           WHERE "con"."constraint_type" = 'PRIMARY KEY') AS "key"
  ON "key"."table_name" = "col"."table_name" AND "key"."column_name" = "col"."column_name"
WHERE col.table_schema !~ '^information_schema|pg_' AND "col"."table_name" IN ('calls', 'person')
UNION ALL
SELECT "att"."attname", FORMAT('%s', "kind"."typname"), "att"."attnum" - 1, "rel"."relname", FALSE, NULL, FALSE, FALSE
FROM "pg_catalog"."pg_class" AS "rel" INNER JOIN "pg_catalog"."pg_attribute" AS "att" ON "att"."attrelid" = "rel"."oid"
INNER JOIN "pg_catalog"."pg_type" AS "kind" ON "kind"."oid" = "att"."atttypid" WHERE "rel"."relkind" = 'm'
ORDER BY "table-name" ASC, "database-position" ASC;

-- schema: foreign keys
SELECT "child"."relname" AS "fk-table-name", "own"."attname" AS "fk-column-name", "parent"."relname", "theirs"."attname"
FROM "pg_constraint" AS "con" INNER JOIN "pg_class" AS "child" ON "child"."oid" = "con"."conrelid"
INNER JOIN "pg_class" AS "parent" ON "parent"."oid" = "con"."confrelid"
INNER JOIN "pg_attribute" AS "own" ON "own"."attrelid" = "con"."conrelid"
INNER JOIN "pg_attribute" AS "theirs" ON "theirs"."attrelid" = "con"."confrelid"
WHERE "con"."contype" = 'f'::char AND "own"."attnum" = ANY(con.conkey) AND "theirs"."attnum" = ANY(con.confkey);

-- schema: indexed columns
SELECT "part"."table-name", TRIM(BOTH '"' FROM PG_CATALOG.PG_GET_INDEXDEF("part"."index", "part"."place", FALSE)) AS "field-name"
FROM (SELECT "rel"."relname" AS "table-name", "idx"."indexrelid" AS "index", (INFORMATION_SCHEMA._PG_EXPANDARRAY("idx"."indkey"))."n" AS "place"
      FROM "pg_catalog"."pg_index" AS "idx" INNER JOIN "pg_catalog"."pg_class" AS "rel" ON "rel"."oid" = "idx"."indrelid"
      WHERE PG_CATALOG.PG_GET_EXPR("idx"."indpred", "idx"."indrelid") IS NULL AND "rel"."relnamespace" = 2200) AS "part"
WHERE "part"."place" = 1;

-- schema: enums
SELECT typname FROM pg_type WHERE oid IN (SELECT DISTINCT enumtypid FROM pg_enum);

-- schema: a probe of a table
SELECT TRUE AS "_" FROM "public"."calls" WHERE 1 <> 1 LIMIT 0;

-- schema: a sample of values
SELECT "source"."id", "source"."start" FROM (SELECT "public"."person"."id" AS "id",
  SUBSTRING("public"."person"."team", 1, 1234) AS "start" FROM "public"."person") AS "source" LIMIT 10000;

-- chart: months of a date
-- Metabase:: userID: 1 queryType: MBQL
SELECT CAST(DATE_TRUNC('month', "public"."calls"."day") AS date) AS "day", COUNT(*) AS "count" FROM "public"."calls"
GROUP BY CAST(DATE_TRUNC('month', "public"."calls"."day") AS date) ORDER BY CAST(DATE_TRUNC('month', "public"."calls"."day") AS date) ASC;

-- chart: days of an instant, in a range of whole days
SELECT CAST(CAST("public"."calls"."placed" AS date) AS timestamptz) AS "placed", SUM("public"."calls"."minutes") AS "sum" FROM "public"."calls"
WHERE "public"."calls"."placed" >= timestamp with time zone '2024-03-01 00:00:00.000Z' AND "public"."calls"."placed" < timestamp with time zone '2024-04-01 00:00:00.000Z'
GROUP BY CAST(CAST("public"."calls"."placed" AS date) AS timestamptz) ORDER BY CAST(CAST("public"."calls"."placed" AS date) AS timestamptz) ASC;

-- chart: weeks from Sunday
SELECT (CAST(DATE_TRUNC('week', ("public"."calls"."day" + INTERVAL '1 day')) AS date) + INTERVAL '-1 day') AS "day", AVG("public"."calls"."cost") AS "avg"
FROM "public"."calls" GROUP BY (CAST(DATE_TRUNC('week', ("public"."calls"."day" + INTERVAL '1 day')) AS date) + INTERVAL '-1 day')
ORDER BY (CAST(DATE_TRUNC('week', ("public"."calls"."day" + INTERVAL '1 day')) AS date) + INTERVAL '-1 day') ASC;

-- chart: days of the week of a timestamp
SELECT (CAST(extract(dow from "public"."calls"."rang") AS integer) + 1) AS "rang", COUNT(*) AS "count" FROM "public"."calls"
GROUP BY (CAST(extract(dow from "public"."calls"."rang") AS integer) + 1) ORDER BY (CAST(extract(dow from "public"."calls"."rang") AS integer) + 1) ASC;

-- chart: through a foreign key
SELECT "person__via__caller"."city" AS "person__via__caller__city", SUM("public"."calls"."minutes") AS "sum" FROM "public"."calls"
LEFT JOIN "public"."person" AS "person__via__caller" ON "public"."calls"."caller" = "person__via__caller"."id"
GROUP BY "person__via__caller"."city" ORDER BY "person__via__caller"."city" ASC;

-- chart: a share, and a conditional sum
SELECT "public"."calls"."src_city" AS "src_city",
  CAST(SUM(CASE WHEN "public"."calls"."kind" = 'video' THEN 1 ELSE 0.0 END) AS DOUBLE PRECISION) / NULLIF(CAST(COUNT(*) AS DOUBLE PRECISION), 0.0) AS "share",
  SUM(CASE WHEN "public"."calls"."kind" = 'fax' THEN "public"."calls"."minutes" ELSE 0.0 END) AS "sum"
FROM "public"."calls" GROUP BY "public"."calls"."src_city" ORDER BY "public"."calls"."src_city" ASC;

-- chart: a running total over past years
SELECT "source"."day" AS "day", SUM(COUNT(*)) OVER (ORDER BY "source"."day" ASC ROWS UNBOUNDED PRECEDING) AS "count"
FROM (SELECT CAST(DATE_TRUNC('quarter', "public"."calls"."day") AS date) AS "day" FROM "public"."calls"
      WHERE "public"."calls"."day" >= DATE_TRUNC('year', (NOW() + INTERVAL '-99 year')) AND "public"."calls"."day" < DATE_TRUNC('year', NOW())) AS "source"
GROUP BY "source"."day" ORDER BY "source"."day" ASC;

-- chart: text that contains
SELECT "public"."person"."team" AS "team", AVG("public"."person"."age") AS "avg" FROM "public"."person"
WHERE LOWER("public"."person"."city") LIKE '%o%' AND ("public"."person"."team" <> 'lab' OR "public"."person"."team" IS NULL)
GROUP BY "public"."person"."team" ORDER BY "avg" DESC, "public"."person"."team" ASC;
