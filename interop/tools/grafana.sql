-- Grafana's macros for time are written out, as it sends them.

-- schema: the version
SELECT current_setting('server_version_num')::int / 100 > 900 AS recent;

-- schema: an extension
SELECT extversion FROM pg_extension WHERE extname = 'timescaledb';

-- schema: tables, with a schema where the search path lacks it
SELECT CASE WHEN quote_ident(table_schema) IN (
    SELECT CASE WHEN trim(path[n]) = '"$user"' THEN user ELSE trim(path[n]) END
    FROM string_to_array(current_setting('search_path'), ',') path,
      generate_series(array_lower(string_to_array(current_setting('search_path'), ','), 1),
                      array_upper(string_to_array(current_setting('search_path'), ','), 1)) AS n)
  THEN quote_ident(table_name) ELSE quote_ident(table_schema) || '.' || quote_ident(table_name) END AS "table"
FROM information_schema.tables WHERE table_schema = 'public' OR table_name = 'schemata'
ORDER BY CASE WHEN quote_ident(table_schema) IN (SELECT trim(path[1]) FROM string_to_array(current_setting('search_path'), ',') path) THEN 0 ELSE 1 END, 1;

-- schema: columns
SELECT quote_ident(column_name) AS "column", data_type AS "type" FROM information_schema.columns
WHERE CASE WHEN array_length(parse_ident('public.calls'), 1) = 2
  THEN quote_ident(table_schema) = (parse_ident('public.calls'))[1] AND quote_ident(table_name) = (parse_ident('public.calls'))[2]
  ELSE quote_ident(table_name) = 'public.calls' AND table_schema IN (SELECT trim(path[1]) FROM string_to_array(current_setting('search_path'), ',') path) END;

-- chart: buckets of a day, of a date
SELECT floor(extract(epoch from day)/86400)*86400 AS "time", kind AS metric, sum(minutes) AS "minutes" FROM calls
WHERE day BETWEEN '2024-03-01T08:30:00Z' AND '2024-04-01T08:30:00Z' GROUP BY 1, 2 ORDER BY 1, 2;

-- chart: buckets of a day, of an instant, in a ragged range
SELECT floor(extract(epoch from placed)/86400)*86400 AS "time", count(*) FROM calls
WHERE placed BETWEEN '2024-01-05T08:30:12.345Z' AND '2024-11-05T08:30:12.345Z' GROUP BY 1 ORDER BY 1;

-- chart: months of an instant
SELECT date_trunc('month', placed) AS "time", src_city AS metric, avg(cost) AS value FROM calls GROUP BY 1, 2 ORDER BY 1, 2;

-- chart: a stat with a variable
SELECT count(*) AS "Calls", max(minutes) FROM calls WHERE src_city IN ('Oslo','Rome') AND day >= '2024-06-01T00:00:00Z';

-- chart: a bar gauge
SELECT now() > '2020-01-01' AS recent, dst_team AS metric, round(avg(minutes)::numeric, 1) AS value FROM calls GROUP BY dst_team ORDER BY 3 DESC, 2 LIMIT 50;

-- chart: the values of a variable
SELECT DISTINCT city AS __text, lower(city) AS __value FROM person ORDER BY 1;
