//! Charts as BI tools ask for them, in our own words. Each must equal the base tables' answer, and read a view.

use itertools::Itertools;

use super::times::reads;
use crate::sandbox::Sandbox;

const SPEC: &str = r#"
[vertices.shop]
query = "SELECT value AS id, 'region ' || value % 4 AS region, 'shop ' || value AS name FROM range(30)"
id = "id"
dimensions = ["region"]

[vertices.product]
query = "SELECT value AS id, 'category ' || value % 5 AS category FROM range(40)"
id = "id"
dimensions = ["category"]

[edges.sales]
query = """SELECT value % 30 AS shop, value * 7 % 40 AS product, nullif('channel ' || value % 3, 'channel 0') AS channel,
    to_timestamp_micros(1700000000000000 + value * 9001000000) AS sold, nullif(value % 9, 0) AS units,
    CAST(value % 700 / 4.0 AS decimal(9, 2)) AS price FROM range(4000)"""
from = { vertex = "shop", column = "shop" }
to = { vertex = "product", column = "product" }
derive = { revenue = "units * price" }
dimensions = ["channel"]
levels = { sold = ["day", "month"] }
measures = ["avg(units)", "sum(revenue)", "sum(price)", "max(price)", "count(DISTINCT shop)"]

[materialize]
budget = "all"
workload = "asked.sql"
"#;

const SUPERSET: &[&str] = &[
    r#"SELECT DATE_TRUNC('month', sold) AS sold, channel AS channel, SUM(units) AS "SUM(units)" FROM public.sales
       WHERE sold >= TO_TIMESTAMP('2024-01-01 00:00:00', 'YYYY-MM-DD HH24:MI:SS')
         AND sold < TO_TIMESTAMP('2024-07-01 00:00:00', 'YYYY-MM-DD HH24:MI:SS')
       GROUP BY DATE_TRUNC('month', sold), channel ORDER BY "SUM(units)" DESC LIMIT 10000"#,
    r#"SELECT DATE_TRUNC('week', sold) AS sold, dst_category AS dst_category, sum(units * price) AS "Revenue" FROM sales
       JOIN (SELECT dst_category AS dst_category__, sum(units * price) AS mme_inner__ FROM sales
             WHERE sold >= TO_DATE('2024-02-01', 'YYYY-MM-DD') GROUP BY dst_category ORDER BY mme_inner__ DESC LIMIT 3)
         AS series_limit ON dst_category = dst_category__
       WHERE sold >= TO_DATE('2024-02-01', 'YYYY-MM-DD') GROUP BY DATE_TRUNC('week', sold), dst_category"#,
    "SELECT DATE_TRUNC('quarter', sold) AS sold, COUNT(*) AS count FROM (SELECT * FROM sales WHERE channel IS NOT NULL)
     AS virtual_table WHERE src_region IN ('region 1', 'region 2') GROUP BY DATE_TRUNC('quarter', sold)",
    r#"SELECT src_region AS src_region, COUNT(DISTINCT shop) AS "COUNT_DISTINCT(shop)" FROM sales GROUP BY src_region"#,
];
const METABASE: &[&str] = &[
    r#"SELECT CAST(DATE_TRUNC('month', "public"."sales"."sold") AS date) AS "sold", SUM("public"."sales"."price") AS "sum"
       FROM "public"."sales" GROUP BY CAST(DATE_TRUNC('month', "public"."sales"."sold") AS date)
       ORDER BY CAST(DATE_TRUNC('month', "public"."sales"."sold") AS date) ASC"#,
    r#"SELECT (DATE_TRUNC('week', ("sales"."sold" + INTERVAL '1 day')) + INTERVAL '-1 day') AS "sold", COUNT(*) AS "count"
       FROM "sales" GROUP BY (DATE_TRUNC('week', ("sales"."sold" + INTERVAL '1 day')) + INTERVAL '-1 day')"#,
    r#"SELECT "shop__via__shop"."region" AS "region", AVG("sales"."units") AS "avg" FROM "sales"
       LEFT JOIN "shop" AS "shop__via__shop" ON "sales"."shop" = "shop__via__shop"."id"
       WHERE "sales"."sold" >= DATE_TRUNC('month', (NOW() + INTERVAL '-600 month'))
         AND "sales"."sold" < DATE_TRUNC('month', NOW()) GROUP BY "shop__via__shop"."region""#,
    r#"SELECT "source"."dow" AS "dow", SUM("source"."minutes") AS "sum",
         SUM(CASE WHEN "source"."channel" = 'channel 1' THEN "source"."units" ELSE 0.0 END) AS "part"
       FROM (SELECT CAST(extract(isodow from "sold") AS integer) AS "dow", "units" * 60 AS "minutes", "units", "channel"
             FROM "sales") AS "source" GROUP BY "source"."dow""#,
    r#"SELECT CAST("sold" AS date) AS "sold", COUNT(*) FROM "sales"
       WHERE CAST("sold" AS date) BETWEEN date '2024-03-05' AND date '2024-04-20' GROUP BY CAST("sold" AS date)"#,
];
const GRAFANA: &[&str] = &[
    r#"SELECT floor(extract(epoch from sold)/86400)*86400 AS "time", channel AS metric, sum(units) FROM sales
       WHERE sold BETWEEN '2024-01-01T00:00:00Z' AND '2024-03-31T23:59:59.999999Z' GROUP BY 1, 2 ORDER BY 1"#,
    "SELECT DISTINCT src_region AS __text FROM sales",
];
/// Their ranges end in mid-day.
const GRAFANA_UP_TO_NOW: &[&str] = &[
    r#"SELECT floor(extract(epoch from sold)/604800)*604800 AS "time", avg(units), max(price) FROM sales
       WHERE sold BETWEEN '2024-01-07T09:13:21.52Z' AND '2024-10-07T09:13:21.52Z' GROUP BY 1 ORDER BY 1"#,
    "SELECT channel, sum(revenue) FROM sales WHERE sold >= '2024-01-07T09:13:21Z' AND sold <= '2024-10-07T09:13:21Z'
     AND src_region IN (SELECT src_region FROM sales GROUP BY 1 ORDER BY sum(price), 1 LIMIT 2) GROUP BY 1",
    "SELECT src_region, count(DISTINCT product) FROM sales
     WHERE sold BETWEEN '2024-01-07T09:13:21.52Z' AND '2024-10-07T09:13:21.52Z' GROUP BY 1",
];
const POWER_BI: &[&str] = &[
    r#"select "_"."channel", "_"."a0" from (select "rows"."channel" as "channel", sum(cast("rows"."units" as decimal)) as "a0"
       from (select "$Table"."channel", "$Table"."units" from "public"."sales" "$Table") "rows" group by "channel") "_"
       where not "_"."a0" is null limit 1000001"#,
    r#"select "rows"."y" as "y", count(distinct("rows"."shop")) + max(case when "rows"."shop" is null then 1 else 0 end) as "a0"
       from (select extract(year from "_"."sold") as "y", "_"."shop" from "sales" "_") "rows" group by "y""#,
    r#"select "rows"."category", sum("rows"."price") as "a0" from (select "OTBL"."price", "ITBL"."category"
       from (select * from "sales" "_" where "_"."sold" < timestamp '2025-01-01 00:00:00') as "OTBL"
       left outer join "product" as "ITBL" on ("OTBL"."product" = "ITBL"."id")) "rows" group by "category""#,
];
const TABLEAU: &[&str] = &[
    r#"SELECT CAST(TRUNC(EXTRACT(YEAR FROM "sales"."sold")) AS INTEGER) AS "yr:sold:ok",
         SUM(CAST("sales"."units" AS BIGINT)) AS "sum:units:ok" FROM "public"."sales" "sales" GROUP BY 1"#,
    r#"SELECT DATE_TRUNC('MONTH', CAST("sales"."sold" AS TIMESTAMP)) AS "tmn:sold:ok", SUM(1) AS "cnt",
         SUM(COALESCE("sales"."units", 0)) AS "zn" FROM "sales" GROUP BY 1 HAVING (COUNT(1) > 0)"#,
    r#"SELECT CAST(TRUNC(EXTRACT(QUARTER FROM ("sold" + 9 * INTERVAL '1 MONTH'))) AS INTEGER) AS "qr:sold:ok",
         SUM(("units" * "price")) AS "sum:Calculation:ok" FROM "sales" GROUP BY 1"#,
    r#"SELECT "sales"."channel" AS "channel", AVG(CAST("sales"."units" AS DOUBLE PRECISION)) AS "avg:units:ok" FROM "sales"
       INNER JOIN (SELECT "channel", SUM("price") AS "$__alias__0" FROM "sales" GROUP BY 1 ORDER BY 2 DESC NULLS LAST LIMIT 2) "t0"
         ON ("sales"."channel" IS NOT DISTINCT FROM "t0"."channel") GROUP BY 1"#,
];
const BY_HAND: &[&str] = &[
    "SELECT d, count(sold), sum(coalesce(units, 1)), count(*) FROM generate_series(DATE '2023-11-10', DATE '2023-11-20', INTERVAL '1 day') AS t (d)
     LEFT JOIN sales ON CAST(sold AS date) = d GROUP BY 1",
    "SELECT sum(price * rate) FROM sales JOIN (VALUES ('region 1', 1.5::decimal(4, 2)), ('region 2', 0.25::decimal(4, 2)))
     AS rates (region, rate) ON region = src_region",
];

fn check(sandbox: &Sandbox, whole: &[&str]) {
    let cube = sandbox.write("cube.toml", SPEC).write("asked.sql", GRAFANA_UP_TO_NOW[2]).open();
    let ragged = GRAFANA_UP_TO_NOW.iter().map(|query| (query, "both"));
    let missed = whole.iter().map(|query| (query, "views")).chain(ragged).filter_map(|(query, expected)| {
        Some(reads(&cube, query)).filter(|found| *found != expected).map(|found| format!("{found}: {query}"))
    });
    let missed = missed.collect_vec();
    assert!(missed.is_empty(), "{}", missed.join("\n"));
}

/// Those whose plans have levels, sets and the ends of a range.
pub fn check_some(sandbox: &Sandbox) {
    check(sandbox, POWER_BI);
}

#[test]
fn the_charts_of_bi_tools_come_from_views() {
    check(&Sandbox::empty(), &[SUPERSET, METABASE, GRAFANA, POWER_BI, TABLEAU, BY_HAND].concat());
}
