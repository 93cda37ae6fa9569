-- Power BI uses Npgsql, which first loads the server's types.

-- schema: types
/*** All types ***/
SELECT sp.nspname, own.typname, own.oid, own.typbasetype,
  CASE WHEN pg_proc.proname = 'array_recv' THEN 'a' ELSE own.typtype END AS type,
  CASE WHEN pg_proc.proname = 'array_recv' THEN own.typelem WHEN own.typtype = 'r' THEN rngsubtype ELSE 0 END AS item,
  CASE WHEN pg_proc.proname IN ('array_recv', 'oidvectorrecv') THEN 3 /* last */ WHEN own.typtype = 'r' THEN 2 ELSE 0 END AS rank
FROM pg_type AS own JOIN pg_namespace AS sp ON (sp.oid = own.typnamespace) JOIN pg_proc ON pg_proc.oid = own.typreceive
LEFT OUTER JOIN pg_class AS rel ON (rel.oid = own.typrelid) LEFT OUTER JOIN pg_type AS part ON (part.oid = own.typelem)
LEFT OUTER JOIN pg_range ON (pg_range.rngtypid = own.oid)
WHERE own.typtype IN ('b', 'r') AND sp.nspname = 'pg_catalog' AND coalesce(part.typtype, 'b') = 'b' ORDER BY rank, own.oid;

-- schema: ranges of ranges, in later drivers
SELECT typname, CASE WHEN typtype = 'm' THEN (SELECT rngtypid FROM pg_range WHERE rngmultitypid = own.oid) END AS item
FROM pg_type AS own WHERE typtype IN ('m', 'r');

-- schema: enums
SELECT pg_type.oid, enumlabel FROM pg_enum JOIN pg_type ON pg_type.oid = enumtypid ORDER BY oid, enumsortorder;

-- schema: the character set
select character_set_name from INFORMATION_SCHEMA.character_sets;

-- schema: tables
select TABLE_SCHEMA, TABLE_NAME, TABLE_TYPE from INFORMATION_SCHEMA.tables where TABLE_SCHEMA = 'public' ORDER BY TABLE_SCHEMA, TABLE_NAME;

-- schema: columns
select COLUMN_NAME, ORDINAL_POSITION, IS_NULLABLE, NUMERIC_PRECISION, NUMERIC_SCALE, DATETIME_PRECISION,
  case when (data_type like '%unsigned%') then DATA_TYPE || ' unsigned' else DATA_TYPE end as DATA_TYPE
from INFORMATION_SCHEMA.columns where TABLE_SCHEMA = 'public' and TABLE_NAME = 'calls' ORDER BY TABLE_SCHEMA, TABLE_NAME, ORDINAL_POSITION;

-- schema: relationships
select parent.TABLE_NAME as PARENT, parent.COLUMN_NAME as PK_COLUMN_NAME, child.COLUMN_NAME as FK_COLUMN_NAME,
  child.ORDINAL_POSITION as ORDINAL, link.CONSTRAINT_SCHEMA || '_' || child.TABLE_NAME || '_' || link.CONSTRAINT_NAME as FK_NAME
from (select distinct constraint_schema, constraint_name, unique_constraint_schema, unique_constraint_name from INFORMATION_SCHEMA.REFERENTIAL_CONSTRAINTS) link
inner join INFORMATION_SCHEMA.KEY_COLUMN_USAGE child on child.CONSTRAINT_SCHEMA = link.CONSTRAINT_SCHEMA and child.CONSTRAINT_NAME = link.CONSTRAINT_NAME
inner join INFORMATION_SCHEMA.KEY_COLUMN_USAGE parent on parent.CONSTRAINT_SCHEMA = link.UNIQUE_CONSTRAINT_SCHEMA and parent.CONSTRAINT_NAME = link.UNIQUE_CONSTRAINT_NAME
where child.TABLE_SCHEMA = 'public' and parent.ORDINAL_POSITION = child.ORDINAL_POSITION ORDER BY FK_NAME, child.ORDINAL_POSITION;

-- schema: keys
select con.CONSTRAINT_SCHEMA || '_' || con.CONSTRAINT_NAME as INDEX_NAME, part.COLUMN_NAME, part.ORDINAL_POSITION,
  case when con.CONSTRAINT_TYPE = 'PRIMARY KEY' then 'Y' else 'N' end as PRIMARY_KEY
from INFORMATION_SCHEMA.table_constraints con inner join INFORMATION_SCHEMA.key_column_usage part
  on part.CONSTRAINT_SCHEMA = con.CONSTRAINT_SCHEMA and part.CONSTRAINT_NAME = con.CONSTRAINT_NAME and part.TABLE_NAME = con.TABLE_NAME
where con.TABLE_SCHEMA = 'public' and con.CONSTRAINT_TYPE in ('PRIMARY KEY', 'UNIQUE')
ORDER BY con.CONSTRAINT_SCHEMA || '_' || con.CONSTRAINT_NAME, part.ORDINAL_POSITION;

-- schema: a preview
select "$Table"."id" as "id", "$Table"."team" as "team" from "public"."person" "$Table" ORDER BY "$Table"."id" limit 4096;

-- chart: a sum of whole numbers
select "_"."kind", "_"."a0" from (
  select "rows"."kind" as "kind", sum(cast("rows"."minutes" as decimal)) as "a0" from "public"."calls" "rows" group by "kind") "_"
where not "_"."a0" is null limit 1000001;

-- chart: a card
select sum("rows"."cost") as "a0", count("rows"."minutes") as "a1", count(1) as "a2" from (
  select "_"."cost", "_"."minutes" from "public"."calls" "_" where "_"."src_city" in ('Oslo', 'Lyon')) "rows";

-- chart: a slicer
select "rows"."team" as "team" from "public"."person" "rows" group by "team" ORDER BY "team" limit 101;

-- chart: years of a date, in a range
select "rows"."t0" as "year", avg("rows"."cost") as "a0" from (
  select extract(year from "_"."day") as "t0", "_"."cost" from "public"."calls" "_"
  where "_"."day" < timestamp '2024-10-01 00:00:00' and "_"."day" >= timestamp '2023-12-01 00:00:00') "rows" group by "t0" limit 1000001;

-- chart: through a relationship
select "rows"."city" as "city", count(1) as "a0" from (
  select "$Inner"."city" from "public"."calls" "$Outer" left outer join "public"."person" "$Inner" on ("$Outer"."callee" = "$Inner"."id")) "rows"
group by "city" limit 1000001;

-- chart: different values, counting a blank
select "rows"."kind" as "kind", count(distinct("rows"."src_team")) + max(case when "rows"."src_team" is null then 1 else 0 end) as "a0"
from "public"."calls" "rows" group by "kind" limit 1000001;

-- chart: the bounds of a slicer on a date
select min("rows"."day") as "a0", max("rows"."day") as "a1" from "public"."calls" "rows";
