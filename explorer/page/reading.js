// Reads what a query's result is about, from its columns' names and values.
//
//   src_country, dst_country, n    two ends and a measure: a graph
//   day, channel, total            a time: a line for each channel
//   country, avg_age               a category: bars
//
// Every row becomes one link, point or bar. Rows are never added up, since only the query knows what adds up.

import { instantOf } from "./chart.js";
import { numberOf, textOf } from "./format.js";
import { isTime } from "./schema.js";

/** @import { Row, Rows } from "./api.js" */
/** @import { Schema } from "./schema.js" */
/**
 * @typedef {object} Reading
 * @property {string[]} forms Those that can show it, the best first.
 * @property {string[]} measures
 * @property {string} measure
 * @property {string[]} keys The columns that tell its rows apart.
 * @property {string[]} ends Two of those, or none.
 * @property {boolean} alike Whether both ends hold the same kind of thing.
 * @property {string | undefined} time
 */

const MOST_KEYS = 4;
const SIDE = /^(src|dst|source|target|from|to|start|end)([_ ]|$)/i;
const AGGREGATE = /^(avg|sum|min|max|median|count|n|total|distinct)[_(]/i;

/**
 * A column's name without what tells its end: `country` of `src_country`, `b.country` and `country1`.
 * @param {string} name
 */
const stem = (name) =>
  name
    .toLowerCase()
    .replace(/^[^.(]*\./, "")
    .replace(SIDE, "")
    .replace(/_?\d+$/, "");

/** @param {Row} row @param {string[]} columns */
export const tupleOf = (row, columns) => JSON.stringify(columns.map((column) => textOf(row[column])));

/** @param {string} name */
const namesTime = (name) => !AGGREGATE.test(name) && isTime({ name: stem(name), type: "" });

/**
 * Whether a column of numbers is named like an id, a dimension or a time.
 * @param {Schema} schema
 * @param {string} name
 */
function namesKey(schema, name) {
  if (AGGREGATE.test(name)) return false;
  const known = schema.tables.flatMap(({ id, dimensions, ends }) => [
    ...[id ?? [], dimensions].flat().map((column) => column.name),
    ...ends.map((end) => end.column),
  ]);
  const spellings = [`_${name.toLowerCase()}`, `_${stem(name)}`];
  return (
    !stem(name) ||
    namesTime(name) ||
    known.some((key) => spellings.some((own) => own.endsWith(`_${key.toLowerCase()}`)))
  );
}

/**
 * Whether two columns hold the same kind of thing, so that a value in both is one group. In doubt they do not, since
 * user 5 is not post 5.
 * @param {Schema} schema
 * @param {Row[]} rows
 * @param {string[]} pair
 */
function areAlike(schema, rows, pair) {
  const [a, b] = pair.map((name) => stem(name).split("_").at(-1));
  const types = schema.types.filter((type) =>
    pair.every((name) => type.flat.some((column) => column.name.toLowerCase() === name.toLowerCase())),
  );
  if (types.some(({ ends }) => ends[0].label !== ends[1].label)) return false;
  if (types.some(({ ends }) => ends.every((end) => pair.includes(end.column)))) return true;
  if (a === b)
    return types.length > 0 || schema.labels.filter(({ id }) => id?.name.toLowerCase() === a).length < 2;
  const [first, second] = pair.map(
    (name) => new Set(rows.map((row) => row[name]).filter((value) => typeof value === "string")),
  );
  return 2 * [...first].filter((value) => second.has(value)).length > Math.min(first.size, second.size);
}

/**
 * @param {Schema} schema
 * @param {Rows} answer
 * @param {string | null} chosen The measure, if one was asked for.
 * @returns {Reading}
 */
export function read(schema, { columns, rows }, chosen) {
  /** @param {string} name @param {(value: unknown) => boolean} test */
  const holds = (name, test) =>
    rows.some((row) => row[name] !== null) && rows.every((row) => row[name] === null || test(row[name]));
  const numbers = columns.filter((name) => holds(name, (value) => numberOf(value) !== null));
  const unknown = numbers.filter((name) => !namesKey(schema, name));
  // Of nothing but numbers, the first is what the others are given for.
  const measures = unknown.slice(unknown.length === columns.length ? 1 : 0);
  const measure = measures.find((name) => name === chosen) ?? measures[measures.length - 1];
  const keys = columns.filter((name) => !measures.includes(name));
  const none = { forms: [], measures, measure, keys, ends: [], alike: false, time: undefined };
  if (!measure || !keys.length || keys.length > MOST_KEYS || rows.length < 2) return none;

  const time = keys.find((name) =>
    numbers.includes(name) ? namesTime(name) : holds(name, (value) => instantOf(value) !== null),
  );
  const pairs = keys.flatMap((a, at) => keys.slice(at + 1).map((b) => [a, b]));
  const like = pairs.find((pair) => areAlike(schema, rows, pair));
  const sure = like ?? pairs.find(([a, b]) => SIDE.test(a) && SIDE.test(b) && a[0] !== b[0]);
  const ends = sure ?? pairs.find((pair) => !time || !pair.includes(time)) ?? [];
  // Rows that are listed, and not grouped, are best seen as they are.
  const grouped = new Set(rows.map((row) => tupleOf(row, keys))).size === rows.length;
  const suits = {
    table: !grouped,
    graph: ends.length > 0,
    line: grouped && time !== undefined && !ends.includes(time),
    bars: true,
  };
  const order = sure
    ? /** @type {const} */ (["table", "graph", "line", "bars"])
    : /** @type {const} */ (["table", "line", "bars", "graph"]);
  return { ...none, forms: order.filter((form) => suits[form]), ends, alike: like !== undefined, time };
}
