// Prints what node-postgres gets from the server that the PG… variables name. It binds every value as untyped text.
import console from "node:console";
import pg from "pg";

const client = new pg.Client();
await client.connect();
const results = [
  await client.query(
    `SELECT kind, count(*), min(rang), max(placed), max(day) AS last FROM calls
     WHERE paid = $1 AND rang >= $2 AND day <= $3 AND minutes * $4 > 10 AND kind = ANY($5)
     GROUP BY 1 ORDER BY 1 LIMIT $6`,
    [true, new Date(2024, 2, 31), new Date(2024, 9, 27), 2, ["voice", "fax"], 5],
  ),
  await client.query({ name: "by parts", text: "SELECT * FROM person ORDER BY id", rows: 25 }),
];
await client.end();
console.log(JSON.stringify(results.map((result) => result.rows)));
