// A place in the cube, and the moves from it. Nothing here touches the page or the server.
//
// Drilling into France from `by=country` gives `by=country&by=city&is.country=France`, and rolling up undoes
// that. The coarser level stays, since that is how views are stored and it tells Paris from Paris.

import { address } from "./address.js";
import { literal, name, textOf } from "./format.js";
import { canGroup, coarser, finer, isText, isTime } from "./schema.js";

/** @import { GraphRequest } from "./api.js" */
/** @import { Group, Link } from "./scene.js" */
/** @import { Column, Schema, Table, View } from "./schema.js" */
/** @typedef {"is" | "src" | "dst"} Side Both ends of an edge, or one. */
/** @typedef {{ column: Column, side: Side, values: (string | null)[] }} Slice */
/**
 * @typedef {object} Place
 * @property {Column[]} by
 * @property {Column[]} across Makes a crossboid.
 * @property {Slice[]} slices
 * @property {string[]} where Filters in SQL.
 * @property {Table[]} only
 * @property {Column | undefined} step The dimension that is stepped through.
 * @property {string | undefined} at Its value. With none, all count.
 * @property {string} show `graph`, `matrix` or `table`.
 * @property {string} size
 * @property {string} weight
 * @property {string} colour A column's key, `*label` or `*cluster`. Empty for what suits the answer.
 * @property {string} top How many groups to draw. Empty for what suits the picture.
 * @property {string} rank Which groups to draw: `size` for the largest. Empty for the busiest.
 * @property {string} cells `shares` for a matrix of each row's shares.
 * @property {Column[]} names The columns that name vertices, where the likeliest would not do.
 * @property {string} since The version to show the changes from, or `last`.
 * @property {string} open The identity of the group or link that is picked out.
 * @property {string} pane What is shown of it: `rows`, `time` or nothing.
 * @property {string} largest The column by which its rows are chosen.
 * @property {string} over The time that it is followed over.
 * @property {string} every The unit of that.
 * @property {string} plot The measure that is followed.
 */

/** With nothing picked out. */
export const CLOSED = { open: "", pane: "", largest: "", over: "", every: "", plot: "" };
/** @type {Place} */
export const START = {
  ...{ by: [], across: [], slices: [], where: [], only: [], step: undefined, at: undefined },
  ...{ show: "graph", size: "count", weight: "count", colour: "", top: "", rank: "", cells: "" },
  ...{ names: [], since: "", ...CLOSED },
};
/** More labels make a picture by themselves. */
const MOST_SPLIT_LABELS = 4;
/** A graph has a node for every vertex of a label that is kept apart, so larger labels stay in groups. */
const MOST_APART = 20_000;
const LOOKS = /** @type {const} */ ([
  ...["show", "size", "weight", "colour", "top", "rank", "cells", "since"],
  ...["open", "pane", "largest", "over", "every", "plot"],
]);

// In an address NULL is `\N`, and text that starts with a backslash gets another.
/** @param {string | null} value */
const encode = (value) => (value === null ? "\\N" : value.replace(/^\\/, "\\\\"));
/** @param {string} text */
const decode = (text) => (text === "\\N" ? null : text.replace(/^\\/, ""));

/**
 * Throws at a name that the cube lacks.
 * @param {Schema} schema
 * @param {URLSearchParams} parameters
 * @returns {Place}
 */
export function read(schema, parameters) {
  /** @param {string} what @param {string} name @returns {never} */
  const unknown = (what, name) => {
    throw new Error(`The address names the ${what} “${name}”, which this cube does not have.`);
  };
  /** @param {string} key */
  const columns = (key) => (schema.find(key).length ? schema.find(key) : unknown("column", key));
  /** @param {string} key */
  const all = (key) => parameters.getAll(key).filter(Boolean);
  const slices = [...new Set(parameters.keys())].flatMap((key) => {
    const [, side, column] = /^(is|src|dst)\.(.+)$/s.exec(key) ?? [];
    const values = parameters.getAll(key).map(decode);
    return side
      ? columns(column).map((column) => ({ column, side: /** @type {Side} */ (side), values }))
      : [];
  });
  return {
    ...START,
    ...Object.fromEntries(LOOKS.map((look) => [look, parameters.get(look) ?? START[look]])),
    by: [...new Set(all("by").flatMap(columns))],
    across: [...new Set(all("across").flatMap(columns))],
    names: all("name").flatMap(columns),
    slices,
    where: all("where"),
    only: all("only").map((name) => schema.table(name) ?? unknown("table", name)),
    step: all("step").flatMap(columns)[0],
    at: parameters.get("at") ?? undefined,
  };
}

/** @param {Place} place */
export function addressOf(place) {
  const { by, across, slices, where, only, step, at } = place;
  return address("cube", [
    // With no parameter at all, the address would mean the opening picture.
    ...(by.length ? by.map((column) => ["by", column.key]) : [["by", ""]]),
    ...across.map((column) => ["across", column.key]),
    ...slices.flatMap(({ column, side, values }) => values.map((v) => [`${side}.${column.key}`, encode(v)])),
    ...where.map((filter) => ["where", filter]),
    ...only.map((table) => ["only", table.name]),
    ...place.names.map((column) => ["name", column.key]),
    ...(step ? [["step", step.key]] : []),
    ...(step && at !== undefined ? [["at", at]] : []),
    ...LOOKS.filter((look) => place[look] !== START[look]).map((look) => [look, place[look]]),
  ]);
}

/**
 * With the step that is shown as one more.
 * @param {Place} place
 * @returns {Slice[]}
 */
export function slicesOf({ slices, step, at }) {
  return step && at !== undefined ? [...slices, { column: step, side: "is", values: [at] }] : slices;
}

/** @param {Slice} slice */
function filterOf({ column, side, values }) {
  const subject = `${side === "is" ? "" : `${side}.`}${name(column.table.name)}.${name(column.name)}`;
  const literals = values.flatMap((value) => (value === null ? [] : literal(value, column.type)));
  const tests = literals.length > 1 ? [`IN (${literals.join(", ")})`] : literals.map((one) => `= ${one}`);
  return [...tests, ...(values.includes(null) ? ["IS NULL"] : [])]
    .map((test) => `${subject} ${test}`)
    .join(" OR ");
}

/** @param {Slice} slice */
export function describe({ column, side, values }) {
  const end = { is: "", src: "source ", dst: "target " }[side];
  return `${end}${column.key} ${values.length > 1 ? "in" : "="} ${values.map((v) => v ?? "NULL").join(", ")}`;
}

/** @param {Place} place @param {Table} label @returns {Column | undefined} */
export function titleColumn({ names }, label) {
  const column = names.find((column) => column.table === label) ?? label.titles[0];
  return column === label.id ? undefined : column;
}

/**
 * A vertex's name follows from its id, so grouping by both splits nothing.
 * @param {Place} place
 * @returns {GraphRequest}
 */
export function requestOf(place, named = true) {
  /** @param {Column[]} columns */
  const keys = (columns) => {
    const ids = columns.filter((column) => named && column === column.table.id);
    const titles = ids.flatMap((id) => titleColumn(place, id.table) ?? []);
    return [...new Set([...columns, ...titles])].map((column) => column.key);
  };
  return {
    by: keys(place.by),
    across: keys(place.across),
    where: [...slicesOf(place).map(filterOf), ...place.where],
    only: place.only.map((table) => table.name),
  };
}

/**
 * The request for the difference from an earlier version, if the place is about that.
 * @param {Place} place
 * @param {number} version The present one.
 * @returns {GraphRequest | undefined}
 */
export function differenceOf(place, version) {
  if (!place.since) return undefined;
  if (!/^(last|\d{1,15})$/.test(place.since)) throw new Error(`“${place.since}” is no version.`);
  const earlier = place.since === "last" ? version - 1 : Number(place.since);
  if (earlier < 1) throw new Error("There is no earlier version to compare with.");
  // A vertex that was renamed is still the same one.
  return { ...requestOf(place, false), minus_version: earlier };
}

/** @param {GraphRequest} request */
export function commandOf({ by, across, where, only, minus_version }) {
  /** @param {string} name @param {string} value */
  const flag = (name, value) => (value.startsWith("-") ? [`--${name}=${value}`] : [`--${name}`, value]);
  /** @param {string} name @param {string[]} names */
  const list = (name, names) => (names.length ? flag(name, names.join(",")) : []);
  const filters = where.flatMap((filter) => flag("where", filter));
  return [
    "graphcube",
    "graph",
    "cube.toml",
    ...list("by", by),
    ...list("across", across),
    ...filters,
    ...list("only", only),
    ...(minus_version ? flag("minus-version", String(minus_version)) : []),
  ];
}

/**
 * The labels and edge types in the answer.
 * @param {Schema} schema
 * @param {Place} place
 */
export function tablesOf(schema, { only }) {
  const joined = only.flatMap((table) => table.ends.map((end) => end.label));
  return schema.tables.filter((table) => !only.length || only.includes(table) || joined.includes(table));
}

/**
 * Replaces any slice of that column and side. With no values, it only removes.
 * @param {Place} place
 * @param {Slice} slice
 */
export function sliced(place, slice) {
  const others = place.slices.filter((other) => other.column !== slice.column || other.side !== slice.side);
  return { ...place, slices: slice.values.length ? [...others, slice] : others };
}

/**
 * Keeps only this group of its label, or only the edges with this link's values.
 * @param {Place} place
 * @param {Group | Link} item
 */
export function narrowed(place, item) {
  const side = "side" in item ? item.side : "is";
  return item.values.reduce(
    (place, [column, value]) => sliced(place, { column, side, values: [textOf(value)] }),
    place,
  );
}

/** @param {Group} group */
export const listOf = (group) => (group.side === "dst" ? "across" : "by");

/**
 * What could split a group, the next level of a hierarchy first and the id last.
 * @param {Place} place
 * @param {Group} group
 */
export function drills(place, group) {
  const { table } = group;
  const used = place[listOf(group)].filter((column) => column.table === table);
  if (table.id && used.includes(table.id)) return [];
  /** @param {Column | undefined} column @returns {boolean} */
  const settled = (column) => column !== undefined && (used.includes(column) || settled(finer(column)));
  const tops = table.dimensions.filter((column) => !coarser(column));
  const candidates = new Set([...used.toReversed().map(finer), ...tops, ...table.dimensions, table.id]);
  return [...candidates].flatMap((column) => (column && canGroup(column) && !settled(column) ? column : []));
}

/** @param {Place} place @param {Group} group @param {Column} column @returns {Place} */
export function drilled(place, group, column) {
  return { ...narrowed(place, group), [listOf(group)]: [...place[listOf(group)], column] };
}

/**
 * Without its targets' dimensions a crossboid ends, and the slices of one side with it.
 * @param {Place} place
 * @param {"by" | "across"} list
 * @param {Column[]} columns
 * @returns {Place}
 */
export function regrouped(place, list, columns) {
  const ends = list === "across" && !columns.length;
  return { ...place, [list]: columns, slices: place.slices.filter((slice) => !ends || slice.side === "is") };
}

/**
 * To the next coarser level, or to none, without the slice that led here.
 * @param {Place} place
 * @param {"by" | "across"} list
 * @param {Column} column
 */
export function rolledUp(place, list, column) {
  const columns = [
    ...new Set(place[list].flatMap((other) => (other === column ? (coarser(column) ?? []) : other))),
  ];
  const above = columns.findLast((other) => other.table === column.table);
  const side = list === "across" ? "dst" : place.across.length ? "src" : "is";
  const slices = place.slices.filter((s) => s.column !== above || s.side !== side || s.values.length > 1);
  return regrouped({ ...place, slices }, list, columns);
}

/**
 * The crossboid of one group's edges, also to those outside the slices that led to it.
 * @param {Place} place
 * @param {Group} group
 * @param {"src" | "dst"} side
 * @returns {Place}
 */
export function followed(place, group, side) {
  const slices = place.slices.filter((slice) => !group.values.some(([column]) => column === slice.column));
  return narrowed({ ...place, slices, across: place.by }, { ...group, side });
}

/**
 * The edge types that can have a vertex of this label on that side.
 * @param {Schema} schema
 * @param {Table} label
 * @param {"src" | "dst"} side
 */
export function typesAt(schema, label, side) {
  return schema.types.filter(({ ends, directed }) =>
    ends.some((end, at) => end.label === label && (!directed || at === Number(side === "dst"))),
  );
}

/**
 * The crossboid of one vertex and its neighbours.
 * @param {Schema} schema
 * @param {Place} place
 * @param {Column} id
 * @param {unknown} value
 * @param {"src" | "dst"} side
 * @returns {Place}
 */
export function around(schema, place, id, value, side) {
  const only = typesAt(schema, id.table, side);
  const beyond = only.map((type) => (type.ends.find((end) => end.label !== id.table) ?? type.ends[0]).label);
  const far = [...new Set(beyond)].flatMap((label) => {
    const used = [...place.by, ...place.across].filter((c) => c.table === label && c !== label.id);
    const groups = used.length ? [...new Set(used)] : label.dimensions.filter(canGroup).slice(0, 1);
    return label.id && canGroup(label.id) && (label.rows <= MOST_APART || !groups.length) ? label.id : groups;
  });
  // A crossboid also reads an undirected edge from its other label. No id is NULL, so this leaves that out.
  const mirrored = beyond.flatMap(
    (label, at) => (!only[at].directed && label !== id.table && label.id) || [],
  );
  const slices = [
    ...place.slices.filter((slice) => only.includes(slice.column.table)),
    { column: id, side, values: [textOf(value)] },
    ...[...new Set(mirrored)].map((column) => ({ column, side, values: [null] })),
  ];
  const [by, across] = side === "src" ? [[id], far] : [far, [id]];
  return { ...START, show: place.show, weight: place.weight, names: place.names, by, across, slices, only };
}

/**
 * The edge type within one label that has most of the edges, if there is one among several labels.
 * @param {Schema} schema
 */
function dominant({ labels, types }) {
  const edges = types.reduce((sum, type) => sum + type.rows, 0);
  const within = types.filter(
    ({ ends }) => ends[0].label === ends[1].label && ends[0].label.dimensions.length,
  );
  return labels.length > 1 ? within.filter((type) => type.rows > 0.75 * edges) : [];
}

/**
 * Groups each label by the dimension that promises the clearest picture.
 * @param {Schema} schema
 * @param {View[]} views
 * @returns {Place}
 */
export function opening(schema, views) {
  const only = dominant(schema);
  const labels = only.length ? [only[0].ends[0].label] : schema.labels;
  if (labels.length > MOST_SPLIT_LABELS) return START;
  // Stored views tell how many values a dimension has at most, so this costs no query.
  /** @param {Column} column */
  const groups = (column) => {
    const holding = views.filter(
      (v) => v.of === column.table.name && v.dimensions.split(",").includes(column.name),
    );
    return Math.min(column.table.rows, ...holding.map((view) => view.rows));
  };
  const alone = labels.length === 1;
  const room = alone ? 300 : 40 / labels.length;
  /** @param {Column} column */
  const merit = (column) =>
    Number(!coarser(column)) * (finer(column) ? 4 : 2) +
    Number(isText(column)) +
    Number(groups(column) > 2) -
    Number(isTime(column));
  const by = labels.flatMap(({ dimensions, id, rows }) => {
    const varied = dimensions.filter((column) => canGroup(column) && groups(column) > 1);
    const [best] = varied.filter((column) => groups(column) <= room).sort((a, b) => merit(b) - merit(a));
    const [smallest] = varied.sort((a, b) => groups(a) - groups(b) || merit(b) - merit(a));
    return best ?? (alone ? (smallest ?? (rows <= 5000 ? id : undefined)) : undefined) ?? [];
  });
  return { ...START, by, only };
}
