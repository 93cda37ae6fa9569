-- Tableau reads the schema through the JDBC driver or the ODBC driver. The first is run, so these are the second's.

-- schema: the collation
show "lc_collate";

-- schema: large objects
select oid, typbasetype from pg_type where typname = 'lo';

-- schema: tables
select relname, nspname, relkind from pg_catalog.pg_namespace sp, pg_catalog.pg_class rel
where sp.oid = relnamespace and relkind in ('r', 'v', 'm') and nspname like E'public' ORDER BY nspname, relname;

-- schema: columns
select sp.nspname, rel.relname, col.attname, col.atttypid, kind.typname, col.attnum, col.attlen, col.atttypmod, col.attnotnull,
  rel.relhasrules, pg_get_expr(def.adbin, def.adrelid), case kind.typtype when 'd' then kind.typbasetype else 0 end, 0, attidentity
from (((pg_catalog.pg_class rel inner join pg_catalog.pg_namespace sp on sp.oid = rel.relnamespace and rel.relname = E'calls')
  inner join pg_catalog.pg_attribute col on (not col.attisdropped) and col.attnum > 0 and col.attrelid = rel.oid)
  inner join pg_catalog.pg_type kind on kind.oid = col.atttypid)
  left outer join pg_attrdef def on col.atthasdef and def.adrelid = col.attrelid and def.adnum = col.attnum
ORDER BY sp.nspname, rel.relname, attnum;

-- schema: a primary key
select own.attname, part.attnum, idx_rel.relname
from pg_catalog.pg_attribute own, pg_catalog.pg_attribute part, pg_catalog.pg_class rel, pg_catalog.pg_index idx, pg_catalog.pg_class idx_rel
where rel.relname = E'account' and rel.oid = idx.indrelid and idx.indisprimary = 't' and part.attrelid = idx.indexrelid
  and own.attrelid = idx.indrelid and own.attnum = idx.indkey[part.attnum - 1] and idx_rel.oid = idx.indexrelid ORDER BY part.attnum;

-- chart: years of a date
SELECT CAST(TRUNC(EXTRACT(YEAR FROM "calls"."day")) AS INTEGER) AS "yr:day:ok", SUM("calls"."minutes") AS "sum:minutes:ok"
FROM "public"."calls" "calls" GROUP BY 1;

-- chart: fiscal quarters of a date
SELECT CAST(TRUNC(EXTRACT(QUARTER FROM ("calls"."day" + 9 * INTERVAL '1 MONTH'))) AS INTEGER) AS "qr:day:ok",
  CAST("calls"."kind" AS TEXT) AS "kind", SUM(1) AS "cnt:calls:ok" FROM "public"."calls" "calls" GROUP BY 1, 2;

-- chart: weeks from Sunday, of a timestamp
SELECT CAST((DATE_TRUNC('day', CAST("calls"."rang" AS DATE)) + (-EXTRACT(DOW FROM "calls"."rang") * INTERVAL '1 DAY')) AS DATE) AS "twk:rang:ok",
  AVG(CAST("calls"."minutes" AS DOUBLE PRECISION)) AS "avg:minutes:ok" FROM "public"."calls" "calls" GROUP BY 1;

-- chart: months of an instant
SELECT DATE_TRUNC('MONTH', CAST("calls"."placed" AS TIMESTAMP)) AS "tmn:placed:ok", SUM("calls"."cost") AS "sum:cost:ok"
FROM "public"."calls" "calls" WHERE (CAST(TRUNC(EXTRACT(YEAR FROM "calls"."placed")) AS INTEGER) = 2024) GROUP BY 1;

-- chart: a total
SELECT SUM(COALESCE("calls"."minutes", 0)) AS "sum:known:ok", MIN("calls"."minutes") AS "min:minutes:ok" FROM "public"."calls" "calls"
WHERE (("calls"."day" >= (DATE '2024-02-01')) AND ("calls"."day" <= (DATE '2024-08-15'))) HAVING (COUNT(1) > 0);

-- chart: a filter of the top two
SELECT CAST("calls"."kind" AS TEXT) AS "kind", "calls"."src_team" AS "src_team", SUM("calls"."cost") AS "sum:cost:ok" FROM "public"."calls" "calls"
INNER JOIN (SELECT "calls"."src_team" AS "src_team", COUNT(1) AS "$__alias__0" FROM "public"."calls" "calls" GROUP BY 1
            ORDER BY 2 DESC NULLS LAST, 1 ASC NULLS FIRST LIMIT 2) "t0" ON ("calls"."src_team" IS NOT DISTINCT FROM "t0"."src_team")
GROUP BY 1, 2 ORDER BY 1, 2;

-- chart: a join to a label, with a group
SELECT (CASE WHEN ("person"."city" IN ('Lyon', 'Rome')) THEN 'South' ELSE "person"."city" END) AS "City (group)", COUNT("calls"."minutes") AS "cnt:minutes:ok"
FROM "public"."calls" "calls" INNER JOIN "public"."person" "person" ON ("calls"."caller" = "person"."id") GROUP BY 1;

-- chart: a fixed level of detail
SELECT "t0"."src_city" AS "src_city", AVG("t0"."__measure__0") AS "avg:daily:ok"
FROM (SELECT "calls"."src_city" AS "src_city", "calls"."day" AS "day", SUM("calls"."cost") AS "__measure__0" FROM "public"."calls" "calls" GROUP BY 1, 2) "t0"
GROUP BY 1;
