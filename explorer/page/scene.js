// An aggregate graph made ready to draw: its groups named, the largest chosen, and the rest accounted for.

import { amount, counted, numberOf, textOf } from "./format.js";
import { isText, isTime } from "./schema.js";
import { slicesOf } from "./walk.js";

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
 * @property {number | null} weight
 */
/** @typedef {{ groups: Group[], links: Link[] }} Scene Each with the largest first. */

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
    groups.set(node.id, {
      ...item,
      side,
      key: JSON.stringify([node.label, side, node.dimensions]),
      name: telling.map(valueName).join(" · ") || node.label,
      caption: mixed && telling.length && !telling.some(([c, value]) => isText(c) && value) ? node.label : "",
      size: numberOf(node.measures[place.size]),
    });
  }
  const columns = [...new Set([...place.by, ...place.across])];
  const links = answer.edges.flatMap((edge) => {
    const [source, target] = [groups.get(edge.source), groups.get(edge.target)];
    const { table, values, measures, count } = common(edge.type, columns, edge);
    const directed = !answer.graph.undirected.includes(edge.type);
    const weight = numberOf(measures[place.weight]);
    return source && target ? { source, target, table, directed, values, measures, count, weight } : [];
  });
  return {
    groups: [...groups.values()].sort((a, b) => descending(a.size, b.size) || b.count - a.count),
    links: links.sort((a, b) => descending(a.weight, b.weight) || b.count - a.count),
  };
}

/** @param {Group[]} groups */
const isCrossed = (groups) => groups.some((group) => group.side !== "is");

/**
 * The ends of these links, those with the most edges first.
 * @param {Link[]} links
 */
function busiest(links) {
  /** @type {Map<Group, number>} */
  const edges = new Map();
  for (const { source, target, count } of links) {
    for (const end of [source, target]) edges.set(end, (edges.get(end) ?? 0) + count);
  }
  return [...edges].sort((a, b) => b[1] - a[1]).map(([group]) => group);
}

/**
 * The `most` largest groups and the links among them. Labels and sides take turns, so that none is crowded
 * out.
 * @param {Scene} scene
 * @param {number} most
 * @returns {Scene}
 */
export function largest({ groups, links }, most) {
  // A crossboid has every group on both sides, whatever its edges, so there the edges decide.
  const wanted = isCrossed(groups) && links.length ? busiest(links) : groups;
  const kinds = [...Map.groupBy(wanted, (group) => `${group.side} ${group.table.name}`).values()];
  const turns = kinds.flatMap((kind) => kind.slice(0, most).map((group, turn) => ({ group, turn })));
  const kept = new Set(
    turns
      .sort((a, b) => a.turn - b.turn)
      .slice(0, most)
      .map(({ group }) => group),
  );
  return {
    groups: groups.filter((group) => kept.has(group)),
    links: links.filter((link) => kept.has(link.source) && kept.has(link.target)),
  };
}

/**
 * The `most` heaviest links, though each group keeps its heaviest to another.
 * @param {Scene} scene
 * @param {number} most
 * @returns {Scene}
 */
export function heaviest({ groups, links }, most) {
  const [kept, reached] = [new Set(), new Set()];
  for (const link of links) {
    if (link.source === link.target || (reached.has(link.source) && reached.has(link.target))) continue;
    reached.add(link.source).add(link.target);
    kept.add(link);
  }
  for (const link of links) if (kept.size < most) kept.add(link);
  return { groups, links: links.filter((link) => kept.has(link)) };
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
    link.count,
  ]);
}

/**
 * Says how much of the answer a picture has.
 * @param {Scene} all
 * @param {Scene} shown
 */
export function account(all, shown) {
  const [parts, missing] = /** @type {string[][]} */ ([[], []]);
  const kinds = /** @type {const} */ ([
    [all.groups, shown.groups, "group", "vertices"],
    [all.links, shown.links, "link", "edges"],
  ]);
  /** @param {{ count: number }[]} items */
  const total = (items) => items.reduce((sum, item) => sum + item.count, 0);
  for (const [every, some, noun, members] of kinds) {
    const [left, whole] = [every.length - some.length, counted(every.length, noun)];
    const best = `the ${amount(some.length)} ${isCrossed(all.groups) ? "busiest" : "largest"}`;
    parts.push(left ? `${noun === "group" ? best : amount(some.length)} of ${whole}` : whole);
    const share = (100 * (total(every) - total(some))) / total(every);
    const percent = share < 1 ? "under 1" : share > 99 && share < 100 ? "over 99" : Math.round(share);
    if (left) missing.push(`${counted(left, noun)} with ${percent}% of the ${members}`);
  }
  const text = parts.join(" and ");
  return missing.length ? `Showing ${text}. Left out: ${missing.join(", and ")}.` : `${text}.`;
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
