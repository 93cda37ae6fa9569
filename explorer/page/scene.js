// An aggregate graph made ready to draw: its groups named, and its links joined to them.

import { numberOf, textOf } from "./format.js";
import { adds, isText, isTime } from "./schema.js";
import { slicesOf, titleColumn } from "./walk.js";

/** @import { NodeLink, Row } from "./api.js" */
/** @import { Tie } from "./clusters.js" */
/** @import { Column, Schema, Table } from "./schema.js" */
/** @import { Place, Side } from "./walk.js" */
/**
 * @typedef {object} Group
 * @property {string} key The same in every answer.
 * @property {Table} table
 * @property {Side} side
 * @property {[Column, unknown][]} values
 * @property {string} name
 * @property {string} caption Its label, where the name alone would leave that open.
 * @property {Row} measures
 * @property {number} count
 * @property {number | null} size
 * @property {Row} [change] Of each measure, since an earlier version.
 * @property {"new" | "gone"} [fate]
 */
/**
 * @typedef {object} Link
 * @property {Group} source
 * @property {Group} target
 * @property {Table} table
 * @property {boolean} directed
 * @property {[Column, unknown][]} values
 * @property {Row} measures
 * @property {number} count
 * @property {number | null} weight In a picture of changes, its change.
 * @property {number} volume How much of the scene's subject it has.
 * @property {Row} [change]
 * @property {"new" | "gone"} [fate]
 */
/**
 * @typedef {object} Scene
 * @property {Group[]} groups
 * @property {Link[]} links The heaviest first.
 * @property {string} subject What the links share among them: the weight if that adds up, or else the edges.
 */

/**
 * A bare 3 or `true` says nothing without its column.
 * @param {[Column, unknown]} entry
 */
export function valueName([column, value]) {
  const text = textOf(value);
  if (text === null) return `no ${column.name}`;
  const speaks = isText(column) || (isTime(column) && text.length > 3);
  return speaks ? text.trim() || `“${text}”` : `${column.name} ${text}`;
}

/** @param {Group} group */
export const fullName = (group) => (group.caption ? `${group.caption} ${group.name}` : group.name);

/** @param {number | null} a @param {number | null} b */
const descending = (a, b) => (a === null || b === null ? Number(a === null) - Number(b === null) : b - a);

/**
 * A fall draws as much attention as a rise.
 * @param {Link} link
 */
export const heftOf = ({ weight, change }) => (change && weight !== null ? Math.abs(weight) : weight);

/** @param {Link} a @param {Link} b */
export const heavierFirst = (a, b) => descending(heftOf(a), heftOf(b)) || b.count - a.count;

/** @param {Group | Link} item */
export const endsOf = (item) => ("key" in item ? [item] : [item.source, item.target]);

/** @param {Group[]} groups */
export const isCrossed = (groups) => groups.some((group) => group.side !== "is");

/**
 * The group that all links of a crossboid share, if there is one.
 * @param {Scene} scene
 */
export function hubOf({ groups, links }) {
  const ends = isCrossed(groups) && links.length ? endsOf(links[0]) : [];
  return ends.find((end) => links.every((link) => endsOf(link).includes(end)));
}

/**
 * As requests and addresses spell them.
 * @param {[Column, unknown][]} values
 */
export const spelled = (values) =>
  Object.fromEntries(values.map(([column, value]) => [column.name, textOf(value)]));

/** @param {Table} label @param {Side} side @param {[Column, unknown][]} values */
export const groupKey = (label, side, values) => JSON.stringify([label.name, side, spelled(values)]);

/**
 * The same in every answer.
 * @param {Group | Link} item
 */
export function identity(item) {
  if ("key" in item) return item.key;
  return item.table.name + item.source.key + item.target.key + JSON.stringify(spelled(item.values));
}

/**
 * A vertex that has no name goes by its id. The first digits of a UUID are enough to tell it by.
 * @param {Table} label
 * @param {unknown} id
 */
export function idName(label, id) {
  const text = textOf(id) ?? "";
  if (/^[\da-f]{8}(-?[\da-f]{4}){4}[\da-f]{8}$/i.test(text)) return `${text.slice(0, 8)}…`;
  return label.id && isText(label.id) ? text : `${label.name} ${text}`;
}

/** @param {Group} group */
export const idOf = ({ table, values }) => values.find(([column]) => column === table.id)?.[1];

/**
 * Adds their ids to vertices that share a name.
 * @param {Group[]} groups
 */
function tellApart(groups) {
  const vertices = groups.filter((group) => idOf(group) !== undefined);
  for (const alike of Map.groupBy(
    vertices,
    ({ table, side, name }) => `${side} ${table.name} ${name}`,
  ).values()) {
    for (const group of alike.length > 1 ? alike : []) group.name += ` (${textOf(idOf(group))})`;
  }
}

/** @param {Schema} schema @param {Place} place @param {NodeLink} answer @returns {Scene} */
export function sceneOf(schema, place, answer) {
  const tables = new Map(schema.tables.map((table) => [table.name, table]));
  const fixed = slicesOf(place).filter((slice) => slice.values.length === 1 && slice.column !== place.step);
  const mixed = new Set(answer.nodes.map((node) => node.label)).size > 1;
  /** @param {string} name @param {Column[]} columns @param {{ dimensions: Row, measures: Row }} item */
  const common = (name, columns, { dimensions, measures }) => {
    const table = tables.get(name);
    if (!table) throw new Error("The cube's tables have changed. Reload the page.");
    const own = columns.filter((column) => column.table === table);
    /** @type {[Column, unknown][]} */
    const values = own.map((column) => [column, dimensions[column.name]]);
    return { table, values, measures, count: numberOf(measures.count) ?? 0 };
  };

  /** @type {Map<number, Group>} */
  const groups = new Map();
  for (const node of answer.nodes) {
    const side = node.side === "source" ? "src" : node.side === "target" ? "dst" : "is";
    const item = common(node.label, side === "dst" ? place.across : place.by, node);
    // What all groups share need not be in each name.
    const free = item.values.filter(
      ([c]) => !fixed.some((s) => s.column === c && ["is", side].includes(s.side)),
    );
    const telling = free.length ? free : item.values.slice(-1);
    const id = item.table.id && node.dimensions[item.table.id.name];
    const title = titleColumn(place, item.table);
    const vertex =
      id !== undefined && ((title && textOf(node.dimensions[title.name])?.trim()) || idName(item.table, id));
    const speaks = vertex || telling.some(([column, value]) => isText(column) && value);
    groups.set(node.id, {
      ...item,
      side,
      key: groupKey(item.table, side, item.values),
      name: vertex || telling.map(valueName).join(" · ") || node.label,
      caption: mixed && telling.length && !speaks ? node.label : "",
      size: numberOf(node.measures[place.size]),
    });
  }
  tellApart([...groups.values()]);
  const summed = place.weight !== "count" && schema.types.some((type) => adds(type, place.weight));
  const columns = [...new Set([...place.by, ...place.across])];
  const links = answer.edges.flatMap((edge) => {
    const [source, target] = [groups.get(edge.source), groups.get(edge.target)];
    const { table, values, measures, count } = common(edge.type, columns, edge);
    const directed = !answer.graph.undirected.includes(edge.type);
    const weight = numberOf(measures[place.weight]);
    const volume = Math.abs(summed ? (weight ?? 0) : count);
    return source && target
      ? { source, target, table, directed, values, measures, count, weight, volume }
      : [];
  });
  return {
    groups: [...groups.values()].sort((a, b) => descending(a.size, b.size) || b.count - a.count),
    links: links.sort(heavierFirst),
    subject: summed ? place.weight : "the edges",
  };
}

/**
 * The links by the positions of their groups, weighted by their edges.
 * @param {Scene} scene
 * @returns {Tie[]}
 */
export function tiesOf({ groups, links }) {
  const positions = new Map(groups.map((group, at) => [group, at]));
  const between = links.filter((link) => link.source !== link.target);
  return between.map((link) => [
    positions.get(link.source) ?? 0,
    positions.get(link.target) ?? 0,
    // A link that is gone still draws its ends together.
    link.count || 1,
  ]);
}

/**
 * From a measure to its share of the largest, counted from 0 or from the least if that is negative.
 * @param {(number | null)[]} values
 */
export function scaleOf(values) {
  const known = values.filter((value) => value !== null);
  const low = known.reduce((a, b) => Math.min(a, b), Infinity);
  const high = known.reduce((a, b) => Math.max(a, b), -Infinity);
  const base = Math.min(0, low);
  /** @param {number | null} value */
  const share = (value) => (value === null ? 0 : high > base ? (value - base) / (high - base) : 0.1);
  return { low, high, share, empty: !known.length, whole: known.every(Number.isInteger) };
}

/** @typedef {ReturnType<typeof scaleOf>} Scale */
