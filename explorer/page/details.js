// What the page tells of one group or link, and the moves that it offers from there.

import { html } from "./dom.js";
import { amount, shorten, textOf } from "./format.js";
import { entries, popup } from "./popup.js";
import { fullName } from "./scene.js";
import { drilled, drills, followed, listOf, narrowed, rolledUp } from "./walk.js";

/** @import { Item } from "./popup.js" */
/** @import { Group, Link } from "./scene.js" */
/** @import { Place } from "./walk.js" */
/**
 * @typedef {{ open: (item: Group | Link, shape: Element, at?: MouseEvent) => void, drill: (group: Group) =>
 * void }} Actions
 */

/** @param {Group | Link} item */
function titleOf(item) {
  /** @param {Group} group */
  const short = (group) => shorten(fullName(group), 60);
  if ("key" in item) return short(item);
  if (item.source === item.target) return `Within ${short(item.source)}`;
  return `${short(item.source)} ${item.directed ? "→" : "–"} ${short(item.target)}`;
}

/** @param {Group | Link} item */
export function details(item) {
  const facts = [
    ...item.values.map(([column, value]) => [column.name, shorten(textOf(value) ?? "NULL", 200)]),
    ...Object.entries(item.measures).map(([name, value]) => [name, shorten(amount(value), 200)]),
  ];
  return [
    html("div", { class: "about" }, html("strong", {}, titleOf(item)), html("small", {}, item.table.name)),
    html(
      "dl",
      {},
      facts.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]),
    ),
  ];
}

/** @param {Place} place @param {Group} group @returns {[heading: string, text: string, to: Place][]} */
function groupMoves(place, group) {
  /** @type {[string, string, Place][]} */
  const moves = drills(place, group).map((column) => [
    "Drill down",
    `By ${column.name}`,
    drilled(place, group, column),
  ]);
  const finest = group.values.at(-1)?.[0];
  if (!finest) return moves;
  moves.push(["Move", `Roll up ${finest.name}`, rolledUp(place, listOf(group), finest)]);
  moves.push(["Move", "Slice to this group", narrowed(place, group)]);
  if (group.side !== "is") return moves;
  moves.push(["Crossboid", "Edges from here", followed(place, group, "src")]);
  moves.push(["Crossboid", "Edges to here", followed(place, group, "dst")]);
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
 * @param {Place} place
 * @param {Group | Link} item
 * @param {Element} opener
 * @param {(place: Place) => void} move
 * @param {MouseEvent} [at]
 */
export function openCard(place, item, opener, move, at) {
  const moves = "key" in item ? groupMoves(place, item) : linkMoves(place, item);
  /** @type {Item[]} */
  const items = moves.map(([heading, text, to]) => ({ heading, text, act: () => move(to) }));
  popup({ opener, at }, titleOf(item), ...details(item), html("div", { class: "entries" }, entries(items)));
}
