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

const SIDE = /^(src|dst|source|target|from|to|start|end)([_ ]|$)/i;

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

/**
 * @param {Schema} schema
 * @param {Rows} answer
 * @param {string | null} chosen The measure, if one was asked for.
 * @returns {Reading}
 */
export function read(schema, { columns, rows }, chosen) {
  const values = new Map(
    columns.map((name) => [name, rows.map((row) => row[name]).filter((value) => value !== null)]),
  );
  /** @param {string} name @param {(value: unknown) => boolean} test */
  const all = (name, test) => Boolean(values.get(name)?.length && values.get(name)?.every(test));
  const numbers = columns.filter((name) => all(name, (value) => numberOf(value) !== null));
  /** @param {string} name */
  const soundsLikeTime = (name) =>
    !/^(avg|sum|min|max|median|count|total)[_(]/i.test(name) && isTime({ name: stem(name), type: "" });
  const grouping = schema.tables.flatMap((table) => [
    ...[table.id ?? [], table.dimensions].flat().map((column) => column.name),
    ...table.ends.map((end) => end.column),
  ]);
  /** @param {string} name */
  const isKey = (name) =>
    !stem(name) ||
    soundsLikeTime(name) ||
    grouping.some((key) =>
      [name.toLowerCase(), stem(name)].some(
        (own) =>
          own === key.toLowerCase() ||
          (own.endsWith(`_${key.toLowerCase()}`) && !/^(avg|sum|min|max|count|n|total|distinct)_/.test(own)),
      ),
    );
  let measures = numbers.filter((name) => !isKey(name));
  // Of nothing but numbers, the first is what the others are given for.
  if (measures.length === columns.length) measures = measures.slice(1);
  const measure = measures.find((name) => name === chosen) ?? measures[measures.length - 1];
  const keys = columns.filter((name) => !measures.includes(name));
  const none = { forms: [], measures, measure, keys, ends: [], alike: false, time: undefined };
  if (!measure || !keys.length || rows.length < 2) return none;

  const time = keys.find(
    (name) =>
      all(name, (value) => typeof value === "string" && instantOf(value) !== null) ||
      (numbers.includes(name) && soundsLikeTime(name)),
  );
  /** @param {string} a @param {string} b */
  const overlap = (a, b) => {
    const [first, second] = [a, b].map((name) => new Set(values.get(name)?.map(textOf)));
    const shared = [...first].filter((value) => second.has(value)).length;
    return !numbers.includes(a) && 2 * shared > Math.min(first.size, second.size);
  };
  /** @param {string} a @param {string} b */
  const twins = (a, b) => a.split("_").at(-1) === b.split("_").at(-1) || stem(a) === stem(b);
  const pairs = keys.flatMap((a, at) => keys.slice(at + 1).map((b) => [a, b]));
  // `User.Id` and `Post.Id` are twins by name, and yet of two labels.
  const labels = (/** @type {string[]} */ pair) =>
    new Set(
      pair.flatMap((name) =>
        schema.labels.filter(
          (label) =>
            /^[._]/.test(name.slice(label.name.length)) &&
            name.toLowerCase().startsWith(label.name.toLowerCase()),
        ),
      ),
    );
  const like = pairs.find(([a, b]) => labels([a, b]).size < 2 && (twins(a, b) || overlap(a, b)));
  const sided = pairs.find((pair) => pair.every((name) => SIDE.test(name)) && pair[0][0] !== pair[1][0]);
  const ends = like ?? sided ?? pairs.find((pair) => !time || !pair.includes(time)) ?? [];
  const distinct = new Set(rows.map((row) => tupleOf(row, keys))).size === rows.length;
  const line = time && distinct && !ends.includes(time) && keys.length <= 3 ? ["line"] : [];
  const graph = ends.length && keys.length <= 4 ? ["graph"] : [];
  const bars = keys.length <= 3 ? ["bars"] : [];
  // Rows that are listed, and not grouped, are best seen as they are.
  const table = distinct && keys.length <= 3 ? [] : ["table"];
  const forms = [...table, ...(like || sided ? [...graph, ...line, ...bars] : [...line, ...bars, ...graph])];
  return { ...none, forms, ends, alike: like !== undefined, time };
}
