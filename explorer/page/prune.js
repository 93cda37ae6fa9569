// What a picture of a large graph keeps, and what it says of the rest.
//
// A picture is about links, so it keeps the groups with most weight to and from others: a hub of three airports
// before an archipelago of thirty. It keeps or drops a link together with its way back, since a lone arrow says
// "one way".

import { amount, counted } from "./format.js";
import { endsOf, isCrossed } from "./scene.js";

/** @import { Group, Link, Scene } from "./scene.js" */

/** How many of its heaviest links a group brings along when it is picked out. */
const OWN_LINKS = 12;

/** @param {Group[]} groups @param {Link[]} links */
function byLinks(groups, links) {
  const scores = new Map(groups.map((group) => [group, { between: 0, edges: 0 }]));
  for (const { source, target, volume, count } of links) {
    for (const score of [scores.get(source), scores.get(target)]) {
      if (!score) continue;
      score.between += source === target ? 0 : volume;
      score.edges += count;
    }
  }
  return [...scores]
    .sort(([, a], [, b]) => b.between - a.between || b.edges - a.edges)
    .map(([group]) => group);
}

/**
 * A crossboid has every group on both sides, whatever its edges. Only those with some are worth a place.
 * @param {Scene} scene
 */
function candidates({ groups, links }) {
  if (!isCrossed(groups)) return groups;
  const linked = new Set(links.flatMap(endsOf));
  return groups.filter((group) => linked.has(group));
}

/**
 * The links to show with an item that is picked out.
 * @param {Link[]} links
 * @param {Group | Link | undefined} item
 */
function linksOf(links, item) {
  return links
    .filter((link) => link === item || link.source === item || link.target === item)
    .slice(0, OWN_LINKS);
}

/**
 * The first `most` groups and the links among them. Labels and sides take turns, so that none is crowded out.
 * @param {Scene} scene
 * @param {number} most
 * @param {string} rank `size` for the largest, or else the busiest.
 * @param {Group | Link} [item] Is kept in any case.
 * @returns {Scene}
 */
export function foremost(scene, most, rank, item) {
  const ranked = rank === "size" ? candidates(scene) : byLinks(candidates(scene), scene.links);
  const kinds = [...Map.groupBy(ranked, (group) => `${group.side} ${group.table.name}`).values()];
  const turns = kinds.flatMap((kind) => kind.slice(0, most).map((group, turn) => ({ group, turn })));
  const kept = new Set([...(item ? endsOf(item) : []), ...linksOf(scene.links, item).flatMap(endsOf)]);
  for (const { group } of turns.sort((a, b) => a.turn - b.turn)) if (kept.size < most) kept.add(group);
  return {
    ...scene,
    groups: ranked.filter((group) => kept.has(group)),
    links: scene.links.filter((link) => kept.has(link.source) && kept.has(link.target)),
  };
}

/**
 * About the `most` heaviest links. Each group keeps its heaviest to another, and on top of those its heaviest
 * to itself.
 * @param {Scene} scene
 * @param {number} most
 * @param {Group | Link} [item] Is kept in any case.
 * @returns {Scene}
 */
export function heaviest(scene, most, item) {
  const { links } = scene;
  /** @param {Link} link */
  const pairOf = ({ table, source, target, values }) =>
    JSON.stringify([table.name, ...[source.key, target.key].sort(), values.map(([, value]) => value)]);
  const pairs = Map.groupBy(links, pairOf);
  const kept = new Set(linksOf(links, item).flatMap((link) => pairs.get(pairOf(link)) ?? []));
  const reached = new Set();
  for (const pair of pairs.values()) {
    const { source, target } = pair[0];
    if (source === target || (reached.has(source) && reached.has(target))) continue;
    reached.add(source).add(target);
    pair.forEach((link) => kept.add(link));
  }
  for (const pair of pairs.values()) {
    if (kept.size + pair.length > most) break;
    pair.forEach((link) => kept.add(link));
  }
  const loops = Map.groupBy(
    links.filter((link) => link.source === link.target),
    (link) => link.source,
  );
  for (const [first] of loops.values()) kept.add(first);
  return { ...scene, links: links.filter((link) => kept.has(link)) };
}

/** @param {number} part @param {number} whole */
function roughly(part, whole) {
  const share = whole ? (100 * part) / whole : 0;
  if (share > 0 && share < 1) return "under 1%";
  return share > 99 && share < 100 ? "over 99%" : `${Math.round(share)}%`;
}

/**
 * Says how much of the answer a picture has.
 * @param {Scene} all
 * @param {Scene} shown
 * @param {string} rank
 */
export function account(all, shown, rank) {
  const every = shown === all ? all.groups : candidates(all);
  const [groups, links] = [counted(every.length, "group"), counted(all.links.length, "link")];
  const [fewerGroups, fewerLinks] = [
    shown.groups.length < every.length,
    shown.links.length < all.links.length,
  ];
  if (!fewerGroups && !fewerLinks) return `${groups} and ${links}.`;
  /** @param {Scene} scene */
  const volume = ({ links }) => links.reduce((sum, link) => sum + link.volume, 0);
  const best = `the ${amount(shown.groups.length)} ${rank === "size" ? "largest" : "busiest"} of `;
  const share = all.subject && `, with ${roughly(volume(shown), volume(all))} of ${all.subject}`;
  const some = fewerLinks ? `${amount(shown.links.length)} of ${links}${share}` : links;
  return `Showing ${fewerGroups ? best : ""}${groups} and ${some}.`;
}
