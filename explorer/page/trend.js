// How a group or link moves over time: which times it has, and its measures at each.
//
// A link has the times of its edges and of their ends. A group has those of its vertices, and those of the edges that
// leave it and reach it, which make two lines.

import * as api from "./api.js";
import { DAY, instantOf } from "./chart.js";
import { endsOf, spelled } from "./scene.js";
import { canGroup, isTime } from "./schema.js";
import { requestOf, tablesOf } from "./walk.js";

/** @import { Group, Link } from "./scene.js" */
/** @import { Column, Schema, Table } from "./schema.js" */
/** @import { Place } from "./walk.js" */
/**
 * @typedef {object} Time
 * @property {string} key
 * @property {Table} table Whose rows are added up.
 * @property {string} name Of the column in that table.
 * @property {Column} column
 * @property {[name: string, request: object][]} lines
 */

/** @type {Record<string, number>} */
export const UNITS = {
  hour: DAY / 24,
  day: DAY,
  week: 7 * DAY,
  month: 31 * DAY,
  quarter: 92 * DAY,
  year: 366 * DAY,
};
/** Times that span more days than this are shown by month. */
const MOST_DAYS = 400;

/** @param {Column} column */
export const hasUnits = (column) => /^(Date|Timestamp)/.test(column.type);

/** @param {Group} group */
const endOf = (group) => ({ label: group.table.name, dimensions: spelled(group.values) });

/**
 * The item as `/api/members` takes it.
 * @param {Group | Link} item
 */
export function selectorOf(item) {
  const own = { of: item.table.name, dimensions: spelled(item.values) };
  if ("key" in item) return { ...own, side: { is: undefined, src: "source", dst: "target" }[item.side] };
  return { ...own, source: endOf(item.source), target: endOf(item.target) };
}

/**
 * The edges of one type from a group and to it.
 * @param {Group} group
 * @param {Table} type
 * @returns {Time["lines"]}
 */
function flowsOf(group, type) {
  const [of, end] = [type.name, endOf(group)];
  const [leaves, reaches] = type.ends.map(({ label }) => label === group.table);
  /** @type {Time["lines"]} */
  const [from, to] = [
    ["from here", { of, source: end }],
    ["to here", { of, target: end }],
  ];
  if (type.directed)
    return [
      ...(leaves && group.side !== "dst" ? [from] : []),
      ...(reaches && group.side !== "src" ? [to] : []),
    ];
  if (!leaves && !reaches) return [];
  return [["its edges", (group.side === "src" || (group.side === "is" && leaves) ? from : to)[1]]];
}

/**
 * The times over which an item can be followed: dimensions first, since views hold those.
 * @param {Schema} schema
 * @param {Place} place
 * @param {Group | Link} item
 * @returns {Time[]}
 */
export function timesOf(schema, place, item) {
  /** @param {Table} table @param {Column[]} fixed @param {Time["lines"]} lines @returns {Time[]} */
  const times = (table, fixed, lines) => {
    const ofEnds = table.ends.flatMap((end, at) =>
      end.label.dimensions.map((column) => ({ column, name: `${["src", "dst"][at]}_${column.name}` })),
    );
    return [...table.columns.map((column) => ({ column, name: column.name })), ...ofEnds]
      .filter(({ column }) => lines.length && isTime(column) && canGroup(column) && !fixed.includes(column))
      .map(({ column, name }) => ({ key: `${table.name}.${name}`, table, name, column, lines }));
  };
  // These have one value in all its rows.
  const grouped = endsOf(item).flatMap((group) => group.values.map(([column]) => column));
  const selector = selectorOf(item);
  // A link of one day is followed over all days.
  const timeless = { ...selector, dimensions: spelled(item.values.filter(([column]) => !isTime(column))) };
  const types = tablesOf(schema, place).filter((table) => table.ends.length);
  const isVertex = item.values.some(([column]) => column === item.table.id);
  const all =
    "key" in item
      ? [
          ...types.flatMap((type) => times(type, grouped, flowsOf(item, type))),
          ...times(item.table, grouped, isVertex ? [] : [["vertices", selector]]),
        ]
      : times(item.table, grouped, [["edges", timeless]]);
  /** @param {Time} time */
  const merit = ({ table, column }) =>
    4 * Number(column === place.step) +
    2 * Number(column.table === table) +
    Number(schema.dimensions.includes(column));
  return all.sort((a, b) => merit(b) - merit(a));
}

/**
 * The days or years from one value of a column to the next, by the coarsest unit that they all start.
 * @param {Column} column
 * @param {unknown[]} values
 */
function stepOf(column, values) {
  if (values.some((value) => instantOf(value) === null)) return /decade$/i.test(column.name) ? 10 : 1;
  const dates = values.map((value) => new Date(instantOf(value) ?? 0));
  const named = Object.keys(UNITS).find((unit) => column.name.toLowerCase().endsWith(unit));
  if (named) return UNITS[named];
  if (dates.some((date) => date.getTime() % DAY)) return undefined;
  return UNITS[dates.every((date) => date.getUTCDate() === 1) ? "month" : "day"];
}

/**
 * Over all steps, whichever the picture shows.
 * @param {Place} place
 * @param {Time} time
 * @param {AbortSignal} signal
 */
export async function follow(place, { name, column, lines }, signal) {
  const graph = requestOf({ ...place, at: undefined }, false);
  /** @param {string} [every] */
  const ask = async (every) => {
    const answers = await Promise.all(
      lines.map(([, request]) => api.members({ ...request, graph, over: name, every }, signal)),
    );
    const values = answers.flatMap(({ rows, columns }) => rows.flatMap((row) => row[columns[0]] ?? []));
    const instants = values.flatMap((value) => instantOf(value) ?? []).sort((a, b) => a - b);
    const days = (instants[instants.length - 1] - instants[0]) / DAY;
    return { answers, every, days, step: every ? UNITS[every] : stepOf(column, values) };
  };
  if (!hasUnits(column)) return ask();
  if (Object.hasOwn(UNITS, place.every)) return ask(place.every);
  const daily = await ask(
    column.type.startsWith("Date") || column.table.dimensions.includes(column) ? undefined : "day",
  );
  if (daily.days > MOST_DAYS && (daily.step ?? 0) < UNITS.month) return ask("month");
  return daily.every && daily.days < 3 ? ask("hour") : daily;
}
