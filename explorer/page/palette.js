// Gives groups and links their colours, as the classes `c0` to `c7` and `rest`.
//
// A category keeps its colour from one answer to the next, so that a slice does not repaint the picture.
// Colours are worked out on more groups than are drawn, and so are the same in the graph and the matrix.

import { cluster, modularity } from "./clusters.js";
import { fullName, tiesOf, valueName } from "./scene.js";

/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Place } from "./walk.js" */
/**
 * @template T
 * @typedef {{ title: string, entries: [name: string, colour: string][], of: (item: T) => string }} Key
 */

const COLOURS = ["c0", "c1", "c2", "c3", "c4", "c5", "c6", "c7"];
/** @type {Map<string, Map<string, string>>} */
const remembered = new Map();
/** Louvain finds clusters even where edges fall at random. Weaker ones than this are not worth a colour. */
const LEAST_MODULARITY = 0.1;
/** @type {WeakMap<Scene, Key<Group>>} */
const clustered = new WeakMap();

/** @template T @param {string} colour @returns {Key<T>} */
export const plain = (colour) => ({ title: "", entries: [], of: () => colour });

/**
 * The first categories among `items` get a colour each.
 * @template T
 * @param {string} title
 * @param {T[]} items
 * @param {(item: T) => string | undefined} category
 * @returns {Key<T>}
 */
export function keyOf(title, items, category, colours = COLOURS) {
  const all = [...new Set(items.map(category))];
  const names = all.filter((name) => name !== undefined).slice(0, colours.length);
  const before = remembered.get(title) ?? new Map();
  /** @type {Map<string | undefined, string>} */
  const given = new Map();
  /** @param {string} colour */
  const free = (colour) => ![...given.values()].includes(colour);
  for (const name of names) if (before.has(name) && free(before.get(name))) given.set(name, before.get(name));
  for (const name of names) if (!given.has(name)) given.set(name, colours.find(free) ?? "rest");
  remembered.set(title, new Map([...before, ...given]));
  /** @type {[string, string][]} */
  const entries = names.map((name) => [name, given.get(name) ?? "rest"]);
  if (all.length > names.length) entries.push(["other", "rest"]);
  return { title, entries, of: (item) => given.get(category(item)) ?? "rest" };
}

/**
 * Each cluster is named after its best connected group.
 * @param {Scene} scene
 * @returns {Key<Group>}
 */
function byCluster(scene) {
  const { groups } = scene;
  const ties = tiesOf(scene);
  const clusters = cluster(groups.length, ties);
  if (modularity(clusters, ties) < LEAST_MODULARITY) return plain(COLOURS[0]);
  const degrees = groups.map(() => 0);
  for (const [a, b, weight] of ties) [degrees[a], degrees[b]] = [degrees[a] + weight, degrees[b] + weight];
  /** @type {Map<string, string>} */
  const names = new Map();
  for (const members of Map.groupBy(groups.keys(), (at) => clusters[at]).values()) {
    const hub = members.reduce((best, at) => (degrees[at] > degrees[best] ? at : best));
    if (members.length > 1) members.forEach((at) => names.set(groups[at].key, fullName(groups[hub])));
  }
  const key = keyOf("Cluster around", groups, (group) => names.get(group.key));
  return new Set(names.values()).size > 1 ? key : plain(COLOURS[0]);
}

/**
 * What tells the most about these groups.
 * @param {Place} place
 * @param {Scene} scene
 */
function suited(place, { groups }) {
  if (new Set(groups.map((group) => group.table)).size > 1) return "*label";
  /** @param {Group} group */
  const pairs = (group) =>
    group.values.map((entry) => /** @type {const} */ ([entry[0].key, valueName(entry)]));
  const columns = Map.groupBy(groups.flatMap(pairs), ([key]) => key);
  for (const [key, values] of columns) {
    const distinct = new Set(values.map(([, value]) => value)).size;
    if (distinct > 1 && distinct <= COLOURS.length && values.length === groups.length) return key;
  }
  return place.across.length ? "*side" : "*cluster";
}

/** @param {Place} place @param {Scene} scene @returns {{ groups: Key<Group>, links: Key<Link> }} */
export function paint(place, scene) {
  const split = [...new Set([...place.by, ...place.across])].filter((column) => column.table.ends.length);
  const types = new Set(scene.links.map((link) => link.table));
  // Types between different labels are told apart by their ends.
  const parallel =
    new Set(
      [...types].map((type) =>
        type.ends
          .map((end) => end.label.name)
          .sort()
          .join(),
      ),
    ).size < types.size;
  /** @param {Link} link */
  const kind = (link) =>
    [...(parallel ? [link.table.name] : []), ...link.values.map(valueName)].join(" · ") || undefined;
  const title = [...(parallel ? ["Type"] : []), ...split.map((column) => column.name)].join(" · ");
  const links = title ? keyOf(title, scene.links, kind) : plain("rest");

  const known = ["*label", "*cluster", ...[...place.by, ...place.across].map((column) => column.key)];
  const choice = known.includes(place.colour) ? place.colour : suited(place, scene);
  // One colour should mean one thing, so where links need the colours, groups have them only if asked to.
  if (title && choice !== place.colour) return { groups: plain("neutral"), links };
  if (choice === "*cluster") {
    const groups = clustered.get(scene) ?? byCluster(scene);
    clustered.set(scene, groups);
    return { groups, links };
  }
  /** @param {Group} group */
  const category = (group) => {
    if (choice === "*label") return group.table.name;
    if (choice === "*side") return group.side === "src" ? "sources" : "targets";
    return group.values.filter(([column]) => column.key === choice).map(valueName)[0];
  };
  return {
    groups: keyOf({ "*label": "Label", "*side": "Side" }[choice] ?? choice, scene.groups, category),
    links,
  };
}

/**
 * Without the entries that none of `items` needs.
 * @template T
 * @param {Key<T>} key
 * @param {T[]} items
 * @returns {Key<T>}
 */
export function usedBy(key, items) {
  const used = new Set(items.map(key.of));
  const entries = key.entries.filter(([, colour]) => used.has(colour));
  const unlisted = key.title && used.has("rest") && !entries.some(([, colour]) => colour === "rest");
  return { ...key, entries: unlisted ? [...entries, ["other", "rest"]] : entries };
}
