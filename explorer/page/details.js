// What the page tells of one group or link, and the moves that it offers from there.

import { html } from "./dom.js";
import { amount, numberOf, shorten, signed, textOf } from "./format.js";
import { entries, popup } from "./popup.js";
import { fullName, idOf, identity } from "./scene.js";
import { timesOf } from "./trend.js";
import { CLOSED, around, drilled, drills, followed, listOf, narrowed, rolledUp, typesAt } from "./walk.js";

/** @import { Item } from "./popup.js" */
/** @import { Group, Link } from "./scene.js" */
/** @import { Schema } from "./schema.js" */
/** @import { Place } from "./walk.js" */
/**
 * @typedef {{ open: (item: Group | Link, shape: Element, at?: MouseEvent) => void, drill: (group: Group) =>
 * void }} Actions
 */

/** @param {Group | Link} item */
export function titleOf(item) {
  /** @param {Group} group */
  const short = (group) => shorten(fullName(group), 60);
  if ("key" in item) return short(item);
  if (item.source === item.target) return `Within ${short(item.source)}`;
  return `${short(item.source)} ${item.directed ? "→" : "–"} ${short(item.target)}`;
}

/**
 * Each measure's name and value, with its change if there is one.
 * @param {Group | Link} item
 */
export function measuresOf({ measures, change, fate }) {
  return Object.entries(measures).map(([name, value]) => {
    const by = numberOf(change?.[name])
      ? ` (${signed(change?.[name])}${name === "count" && fate ? `, ${fate}` : ""})`
      : "";
    return [name, shorten(amount(value), 200) + by];
  });
}

/** @param {string} title @param {string} note @param {string[][]} facts */
export function factSheet(title, note, facts) {
  return [
    html("div", { class: "about" }, html("strong", {}, title), html("small", {}, note)),
    html(
      "dl",
      {},
      facts.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]),
    ),
  ];
}

/** @param {Group | Link} item */
export function details(item) {
  const values = item.values.map(([column, value]) => [column.name, shorten(textOf(value) ?? "NULL", 200)]);
  return factSheet(titleOf(item), item.table.name, [...values, ...measuresOf(item)]);
}

/**
 * @param {Schema} schema
 * @param {Place} place
 * @param {Group} group
 * @returns {[heading: string, text: string, to: Place][]}
 */
function groupMoves(schema, place, group) {
  /** @type {[string, string, Place][]} */
  const moves = drills(place, group).map((column) => [
    "Drill down",
    column === group.table.id ? `By each ${group.table.name}` : `By ${column.name}`,
    drilled(place, group, column),
  ]);
  const finest = group.values.at(-1)?.[0];
  if (!finest) return moves;
  moves.push(["Move", `Roll up ${finest.name}`, rolledUp(place, listOf(group), finest)]);
  moves.push(["Move", "Slice to this group", narrowed(place, group)]);
  const [{ id }, value] = [group.table, idOf(group)];
  for (const side of /** @type {const} */ (["src", "dst"])) {
    if (!typesAt(schema, group.table, side).length) continue;
    const text = side === "src" ? "Edges from here" : "Edges to here";
    if (id && value !== undefined) moves.push(["Crossboid", text, around(schema, place, id, value, side)]);
    else if (group.side === "is") moves.push(["Crossboid", text, followed(place, group, side)]);
  }
  return moves;
}

/** @param {Place} place @param {Link} link @returns {[heading: string, text: string, to: Place][]} */
function linkMoves(place, link) {
  const { source, target, table } = link;
  const unused = table.dimensions.filter((column) => !link.values.some(([used]) => used === column));
  /** @type {[string, string, Place][]} */
  const moves = unused.map((column) => [
    "Split the links",
    `By ${column.name}`,
    { ...place, by: [...place.by, column] },
  ]);
  if (link.values.length) moves.push(["Move", "Slice to links like this", narrowed(place, link)]);
  const across = place.across.length ? place.across : place.by;
  if (across.length) {
    const from = narrowed({ ...place, across, only: [table] }, { ...source, side: "src" });
    moves.push(["Crossboid", "Only these two groups", narrowed(from, { ...target, side: "dst" })]);
  }
  return moves;
}

/**
 * @param {Schema} schema
 * @param {Place} place
 * @param {Group | Link} item
 * @param {Element} opener
 * @param {(place: Place) => void} move
 * @param {MouseEvent} [at]
 */
export function openCard(schema, place, item, opener, move, at) {
  const moves = "key" in item ? groupMoves(schema, place, item) : linkMoves(place, item);
  /** @param {string} text @param {string} pane @returns {[string, string, Place]} */
  const look = (text, pane) => ["Look into", text, { ...place, ...CLOSED, open: identity(item), pane }];
  const looks = [
    look("Its rows", "rows"),
    ...(timesOf(schema, place, item).length ? [look("Over time", "time")] : []),
  ];
  moves.splice(moves.filter(([heading]) => heading === "Drill down").length, 0, ...looks);
  /** @type {Item[]} */
  const items = moves.map(([heading, text, to]) => ({ heading, text, act: () => move(to) }));
  popup({ opener, at }, titleOf(item), ...details(item), html("div", { class: "entries" }, entries(items)));
}
