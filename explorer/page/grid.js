// The numbers of a matrix: a row for each source and a column for each target, with their totals.
//
//            All   France  Italy  Others
//   All       14        5      6       3
//   France     9        2      4       3
//
// Totals count the groups that are left out too, so each row adds up. A measure that does not add up, such as an
// average, has none. An undirected link stands in the rows of both its ends, and once in the grand total.

import { brief, compare, percent, signed } from "./format.js";
import { fullName } from "./scene.js";
import { adds, isText } from "./schema.js";

/** @import { Key } from "./palette.js" */
/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Place } from "./walk.js" */
/** @typedef {{ name: string, group?: Group }} Line A row or a column. One with no group holds sums. */
/**
 * @typedef {object} Entry
 * @property {Link | undefined} link Unless it is a sum of several.
 * @property {number | null} value
 * @property {number | undefined} share Of its row.
 * @property {number | null} shown One of those two.
 * @property {string} text
 */
/** @typedef {{ row: number, column: number, entries: Entry[] }} Cell */
/**
 * @typedef {{ rows: Line[], columns: Line[], cells: Cell[], summed: boolean, divisible: boolean, shares:
 * boolean }} Grid
 */

/** More links than this in one cell are added up, or where they cannot be, go without their numbers. */
const MOST_STRIPES = 4;

/**
 * By label. Then numbers and times go in their own order, and names by colour and size.
 * @param {Group[]} groups
 * @param {Key<Group>} colours
 */
function ordered(groups, colours) {
  return [...Map.groupBy(groups, (group) => group.table).values()].flatMap((own) => {
    if (own[0].values.some(([column]) => isText(column)))
      return [...Map.groupBy(own, colours.of).values()].flat();
    return own.sort(
      (a, b) => a.values.map(([, value], at) => compare(value, b.values[at][1])).find(Boolean) ?? 0,
    );
  });
}

/** @param {Link} link */
function waysOf(link) {
  const { source, target, directed } = link;
  const forward = { link, from: source, to: target };
  return directed || source === target ? [forward] : [forward, { link, from: target, to: source }];
}

/** @param {Link[]} links */
const total = (links) => links.reduce((sum, link) => sum + (link.weight ?? 0), 0);

/** @param {Link} a @param {Link} b */
const byKind = (a, b) =>
  compare(a.table.name, b.table.name) ||
  (a.values.map(([, value], at) => compare(value, b.values[at][1])).find(Boolean) ?? 0);

/**
 * @param {Place} place
 * @param {Scene} all
 * @param {Scene} some The groups that get lines of their own.
 * @param {Key<Group>} colours
 * @returns {Grid}
 */
export function tabulate(place, all, some, colours) {
  const summed = [...new Set(all.links.map((link) => link.table))].some((type) => adds(type, place.weight));
  const divisible = summed && !place.since && all.links.every((link) => (link.weight ?? 0) >= 0);
  const shares = divisible && place.cells === "shares";
  const ways = (summed ? all : some).links.flatMap(waysOf);
  /** @param {"from" | "to"} end @param {string} otherSide */
  const axis = (end, otherSide) => {
    // A label that is never at this end gets no empty lines.
    const labels = new Set(ways.map((way) => way[end].table));
    const groups = some.groups.filter((group) => group.side !== otherSide && labels.has(group.table));
    /** @type {Line[]} */
    const lines = ordered(groups, colours).map((group) => ({ name: fullName(group), group }));
    if (summed) lines.unshift({ name: "All" });
    const [positions, others] = [new Map(lines.map((line, at) => [line.group, at])), lines.length];
    if (ways.some((way) => !positions.has(way[end]))) lines.push({ name: "Others" });
    return { lines, find: (/** @type {Group} */ group) => positions.get(group) ?? others };
  };
  const [rows, columns] = [axis("from", "dst"), axis("to", "src")];

  const held = rows.lines.map(() => columns.lines.map(() => /** @type {Set<Link>} */ (new Set())));
  for (const { link, from, to } of ways) {
    for (const row of summed ? [0, rows.find(from)] : [rows.find(from)]) {
      for (const column of summed ? [0, columns.find(to)] : [columns.find(to)]) held[row][column].add(link);
    }
  }
  const cells = held.flatMap((line, row) => {
    const whole = total([...line[0]]);
    return line.flatMap((set, column) => {
      const inner = rows.lines[row].group && columns.lines[column].group;
      const crowded = set.size > MOST_STRIPES;
      /** @param {number | null} value @param {Link} [link] @returns {Entry} */
      const entry = (value, link) => {
        const share = divisible && whole && value !== null && column > 0 ? value / whole : undefined;
        if (shares && column > 0)
          return {
            link,
            value,
            share,
            shown: share ?? null,
            text: share === undefined ? "" : percent(share),
          };
        const silent = value === null || (link && crowded);
        return {
          link,
          value,
          share,
          shown: value,
          text: silent ? "" : place.since ? signed(value, brief) : brief(value),
        };
      };
      if (!set.size) return [];
      const apart = inner && !(summed && crowded);
      const entries = apart
        ? [...set].sort(byKind).map((link) => entry(link.weight, link))
        : [entry(total([...set]))];
      return { row, column, entries };
    });
  });
  return { rows: rows.lines, columns: columns.lines, cells, summed, divisible, shares };
}
