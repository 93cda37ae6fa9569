// What changed since an earlier version.
//
// The server gives the graph as it is, and its difference from that version. Laid over each other, they give
// France → Italy as 12 (+2), and tell a link that is new or gone from one that merely moved.

import { amount, counted, numberOf, signed } from "./format.js";
import { endsOf, heavierFirst, identity } from "./scene.js";
import { adds } from "./schema.js";

/** @import { Key } from "./palette.js" */
/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Place } from "./walk.js" */

/** Sums of floats differ by less than this share when only their order does. */
const NOISE = 1e-11;
/** @type {Record<string, string>} */
const COLOURS = { more: "c0", less: "c5", new: "c2", gone: "c3", same: "rest" };

/**
 * @template {Group | Link} T
 * @param {T} difference
 * @param {T | undefined} now
 * @returns {T}
 */
function overlaid(difference, now) {
  const names = Object.keys(difference.measures);
  const nothing = Object.fromEntries(names.map((name) => [name, adds(difference.table, name) ? 0 : null]));
  const item = now ?? { ...difference, measures: nothing, count: 0 };
  /** @param {string} name */
  const moved = (name) => {
    const [by, value] = [numberOf(difference.measures[name]), numberOf(item.measures[name]) ?? 0];
    const isNoise = by !== null && !Number.isInteger(by) && Math.abs(by) < NOISE * Math.abs(value);
    return isNoise ? 0 : difference.measures[name];
  };
  const fate = !now ? "gone" : now.count === difference.count ? "new" : undefined;
  return { ...item, fate, change: Object.fromEntries(names.map((name) => [name, moved(name)])) };
}

/** @param {Group | Link} item */
const differs = ({ change }) => Object.values(change ?? {}).some((by) => numberOf(by));

/**
 * The links that changed, each weighted by its change, with their ends and the groups that changed.
 * @param {Place} place
 * @param {Scene} now
 * @param {Scene} difference
 * @returns {Scene}
 */
export function changes(place, now, difference) {
  const [groups, links] = [
    new Map(now.groups.map((g) => [g.key, g])),
    new Map(now.links.map((l) => [identity(l), l])),
  ];
  /** @type {Map<Group, Group>} */
  const merged = new Map();
  for (const group of difference.groups) {
    const both = overlaid(group, groups.get(group.key));
    merged.set(group, { ...both, size: numberOf(both.measures[place.size]) });
  }
  const moved = difference.links.flatMap((link) => {
    const both = overlaid(link, links.get(identity(link)));
    const [source, target] = [merged.get(link.source), merged.get(link.target)];
    const weight = numberOf(both.change?.[place.weight]);
    return source && target && differs(both) ? { ...both, source, target, weight, volume: link.volume } : [];
  });
  const ends = new Set(moved.flatMap(endsOf));
  return {
    groups: [...merged.values()]
      .filter((group) => ends.has(group) || differs(group))
      .sort((a, b) => (b.size ?? 0) - (a.size ?? 0)),
    links: moved.sort(heavierFirst),
    subject: "the change",
  };
}

/** @param {Group | Link} item @param {string} measure @returns {string} */
export function trendOf({ fate, change }, measure) {
  const by = numberOf(change?.[measure]);
  return fate ?? (!by ? "same" : by > 0 ? "more" : "less");
}

/** @param {Place} place @param {Scene} scene @returns {{ groups: Key<Group>, links: Key<Link> }} */
export function paintChanges(place, { groups, links }) {
  /** @param {string} title @param {(Group | Link)[]} items @param {string} measure @returns {Key<Group | Link>} */
  const key = (title, items, measure) => {
    const seen = new Set(items.map((item) => trendOf(item, measure)));
    const entries = Object.entries(COLOURS).filter(([trend]) => seen.has(trend));
    return { title, entries, of: (item) => COLOURS[trendOf(item, measure)] };
  };
  return { groups: key("Groups", groups, place.size), links: key("Links", links, place.weight) };
}

/**
 * For example "Net change: 0 vertices, +120 edges. 3 links are new and 1 gone."
 * @param {Place} place
 * @param {Scene} scene
 */
export function summary({ weight }, { groups, links }) {
  /** @param {(Group | Link)[]} items @param {string} measure */
  const net = (items, measure) =>
    signed(items.reduce((sum, item) => sum + (numberOf(item.change?.[measure]) ?? 0), 0));
  /** @param {(Group | Link)[]} items @param {string} noun */
  const fates = (items, noun) => {
    const [fresh, gone] = ["new", "gone"].map((fate) => items.filter((item) => item.fate === fate).length);
    return fresh || gone
      ? ` ${counted(fresh, `${noun} is`, `${noun}s are`)} new and ${amount(gone)} gone.`
      : "";
  };
  // A crossboid has its vertices on both sides.
  const once = groups.filter((group) => group.side !== "dst");
  const summed = weight !== "count" && links.some((link) => adds(link.table, weight));
  const nets = [
    `${net(once, "count")} vertices`,
    `${net(links, "count")} edges`,
    summed && `${net(links, weight)} ${weight}`,
  ];
  return `Net change: ${nets.filter(Boolean).join(", ")}.${fates(once, "group")}${fates(links, "link")}`;
}
