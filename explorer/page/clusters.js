// Finds sets of groups with more edges among them than their sizes would lead one to expect.
//
// This is the Louvain method: each node moves to the neighbouring cluster that gains most modularity,
// clusters become nodes, and so on until none moves. Nodes are visited in order, so the same graph gives the
// same clusters.

/** @typedef {[a: number, b: number, weight: number]} Tie */

/**
 * One round of moves.
 * @param {number} count
 * @param {Tie[]} ties
 */
function settle(count, ties) {
  const clusters = Array.from({ length: count }, (_, node) => node);
  const neighbours = clusters.map(() => /** @type {[number, number][]} */ ([]));
  const degrees = clusters.map(() => 0);
  for (const [a, b, weight] of ties) {
    degrees[a] += weight;
    degrees[b] += weight;
    if (a === b) continue;
    neighbours[a].push([b, weight]);
    neighbours[b].push([a, weight]);
  }
  const [totals, all] = [[...degrees], degrees.reduce((sum, degree) => sum + degree, 0)];
  for (let [moved, passes] = [true, 0]; moved && passes < 20; passes++) {
    moved = false;
    neighbours.forEach((around, node) => {
      const home = clusters[node];
      const pulls = new Map([[home, 0]]);
      for (const [other, weight] of around)
        pulls.set(clusters[other], (pulls.get(clusters[other]) ?? 0) + weight);
      totals[home] -= degrees[node];
      /** @param {number} cluster */
      const gain = (cluster) => (pulls.get(cluster) ?? 0) - (totals[cluster] * degrees[node]) / all;
      clusters[node] = [...pulls.keys()].reduce((best, other) =>
        gain(other) > gain(best) + 1e-9 ? other : best,
      );
      totals[clusters[node]] += degrees[node];
      moved ||= clusters[node] !== home;
    });
  }
  const found = [...new Set(clusters)];
  return { count: found.length, clusters: clusters.map((cluster) => found.indexOf(cluster)) };
}

/**
 * The cluster of each of `count` nodes, numbered from 0.
 * @param {number} count
 * @param {Tie[]} ties
 * @returns {number[]}
 */
export function cluster(count, ties) {
  const round = settle(count, ties);
  if (round.count === count) return round.clusters;
  const merged = cluster(
    round.count,
    ties.map(([a, b, weight]) => [round.clusters[a], round.clusters[b], weight]),
  );
  return round.clusters.map((part) => merged[part]);
}

/**
 * The share of the weight that lies within clusters, less what chance would put there.
 * @param {number[]} clusters
 * @param {Tie[]} ties
 */
export function modularity(clusters, ties) {
  const degrees = clusters.map(() => 0);
  let [all, within] = [0, 0];
  for (const [a, b, weight] of ties) {
    degrees[clusters[a]] += weight;
    degrees[clusters[b]] += weight;
    all += weight;
    if (clusters[a] === clusters[b]) within += weight;
  }
  return all && degrees.reduce((rest, degree) => rest - (degree / (2 * all)) ** 2, within / all);
}
