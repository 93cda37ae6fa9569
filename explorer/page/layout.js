// Where groups go: near those that they share many edges with, and where they were the last time.
//
// A link is short if it has a large share of its ends' edges. Stress majorization then finds points whose
// distances match the shortest paths. Nothing is random, so a shared link gives the same picture.

/** @import { Tie } from "./clusters.js" */
/** @typedef {{ x: number, y: number }} Point */
/** @typedef {Map<string, Point>} Chart Points in the unit square, by their keys. */

const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));
const MOST_CHARTS = 50;

/** @param {number} count @param {Tie[]} ties */
function distances(count, ties) {
  const shared = Array.from({ length: count }, () => new Float64Array(count));
  for (const [a, b, weight] of ties) shared[b][a] = shared[a][b] += weight;
  const degrees = shared.map((row) => row.reduce((sum, weight) => sum + weight, 0));
  // In a sparse graph the structure says it all, and lengths that differ would only cramp it.
  const power = ties.length > 3 * count ? 0.4 : 0.08;
  const far = shared.map((row, a) =>
    row.map((weight, b) =>
      a === b ? 0 : weight ? (Math.sqrt(degrees[a] * degrees[b]) / weight) ** power : Infinity,
    ),
  );
  for (let via = 0; via < count; via++) {
    for (const row of far) {
      const [first, onward] = [row[via], far[via]];
      if (first === Infinity) continue;
      for (let b = 0; b < count; b++) if (first + onward[b] < row[b]) row[b] = first + onward[b];
    }
  }
  const widest = Math.max(1, ...far.map((row) => Math.max(...row.filter(Number.isFinite))));
  return far.map((row) => row.map((length) => (length === Infinity ? 0.8 * widest : length)));
}

/**
 * Classical scaling, by power iteration: a start from which majorization seldom tangles.
 * @param {Float64Array[]} far
 */
function sketch(far) {
  /** @param {number[]} a @param {ArrayLike<number>} b */
  const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);
  /** @param {number[]} values */
  const centred = (values) => {
    const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
    return values.map((value) => value - mean);
  };
  const squares = far.map((row) => row.map((length) => -length * length));
  /** @type {number[][]} */
  const axes = [];
  for (const wave of [Math.cos, Math.sin]) {
    let axis = centred(far.map((_, at) => wave(at * GOLDEN_ANGLE)));
    for (let round = 0; round < 30; round++) {
      let next = centred(squares.map((row) => dot(axis, row)));
      for (const other of axes) {
        const along = dot(next, other);
        next = next.map((value, at) => value - along * other[at]);
      }
      const length = Math.hypot(...next) || 1;
      axis = next.map((value) => value / length);
    }
    axes.push(axis);
  }
  // Twins would otherwise start on one spot, and never part.
  return far.map((_, at) => ({
    x: axes[0][at] + 0.01 * Math.cos(at * GOLDEN_ANGLE),
    y: axes[1][at] + 0.01 * Math.sin(at * GOLDEN_ANGLE),
  }));
}

/** @param {Point[]} points @param {Float64Array[]} far */
function majorize(points, far) {
  for (let round = 0; round < (points.length > 150 ? 60 : 150); round++) {
    points.forEach((point, a) => {
      let [x, y, total] = [0, 0, 0];
      for (let b = 0; b < points.length; b++) {
        if (a === b) continue;
        const other = points[b];
        const dx = point.x - other.x;
        const dy = point.y - other.y;
        const weight = 1 / far[a][b] ** 2;
        const stretch = far[a][b] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (other.x + dx * stretch);
        y += weight * (other.y + dy * stretch);
        total += weight;
      }
      [point.x, point.y] = [x / total, y / total];
    });
  }
}

/**
 * Turns the long way across, and fills the unit square, partly by rank so that outliers squeeze nothing.
 * @param {Point[]} points
 */
function spread(points) {
  /** @param {(point: Point) => number} of */
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [cx, cy] = [mean((p) => p.x), mean((p) => p.y)];
  const angle =
    Math.atan2(
      2 * mean((p) => (p.x - cx) * (p.y - cy)),
      mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const axes = [points.map((p) => p.x * cos + p.y * sin), points.map((p) => p.y * cos - p.x * sin)];
  const spans = axes.map((values) => Math.max(...values) - Math.min(...values));
  const [byRank, extent] = [points.length > 12 ? 0.4 : 0, Math.min(1, 0.3 + 0.09 * points.length)];
  const [xs, ys] = axes.map((values, axis) => {
    const sorted = values.toSorted((a, b) => a - b);
    // A line stays a line.
    if (spans[axis] <= 0.05 * spans[0]) return values.map(() => 0.5);
    return values.map((value) => {
      const [share, rank] = [(value - sorted[0]) / spans[axis], sorted.indexOf(value) / (values.length - 1)];
      return 0.5 + extent * ((1 - byRank) * share + byRank * rank - 0.5);
    });
  });
  return xs.map((x, at) => ({ x, y: ys[at] }));
}

/**
 * A fresh layout in the unit square.
 * @param {number} count
 * @param {Tie[]} ties
 * @returns {Point[]}
 */
export function arrange(count, ties) {
  if (count < 2) return count ? [{ x: 0.5, y: 0.5 }] : [];
  const far = distances(count, ties);
  const points = sketch(far);
  majorize(points, far);
  return spread(points);
}

/**
 * Puts what a chart lacks beside its neighbours.
 * @param {Chart} chart
 * @param {string[]} keys
 * @param {Tie[]} ties
 */
function extend(chart, keys, ties) {
  keys.forEach((key, at) => {
    if (chart.has(key)) return;
    const [dx, dy] = [Math.cos(at * GOLDEN_ANGLE), Math.sin(at * GOLDEN_ANGLE)];
    let [x, y, total] = [0, 0, 0];
    for (const [a, b, weight] of ties) {
      const other = a === at ? chart.get(keys[b]) : b === at ? chart.get(keys[a]) : undefined;
      if (other) [x, y, total] = [x + weight * other.x, y + weight * other.y, total + weight];
    }
    const beside = { x: x / total + 0.08 * dx, y: y / total + 0.08 * dy };
    chart.set(key, total ? beside : { x: 0.5 + 0.5 * dx, y: 0.5 + 0.5 * dy });
  });
}

/** Newest first. @type {Chart[]} */
const charts = [];

/**
 * The chart that knows most of these groups, or a new one if none knows two in three.
 * @param {string[]} keys
 * @param {Tie[]} ties
 */
export function chartFor(keys, ties) {
  const known = charts.map((chart) => keys.filter((key) => chart.has(key)).length);
  const best = Math.max(0, ...known);
  if (best > 0 && 3 * best >= 2 * keys.length) {
    const chart = charts[known.indexOf(best)];
    extend(chart, keys, ties);
    return chart;
  }
  charts.unshift(new Map(arrange(keys.length, ties).map((point, at) => [keys[at], point])));
  charts.splice(MOST_CHARTS);
  return charts[0];
}

/**
 * Sources on the left and targets on the right, from the top down.
 * @param {(Point & { r: number })[][]} sides
 * @param {number} width
 * @param {number} height
 */
export function inColumns(sides, width, height) {
  sides.forEach((discs, side) => {
    const gap = (height - 24 - discs.reduce((sum, disc) => sum + 2 * disc.r, 0)) / discs.length;
    let y = 12 + gap / 2;
    for (const disc of discs) {
      [disc.x, disc.y] = [width * (side ? 0.76 : 0.24), y + disc.r];
      y += 2 * disc.r + gap;
    }
  });
}

/**
 * The first in the middle, and the others around it as a sunflower has its seeds.
 * @param {Point[]} points
 * @param {number} width
 * @param {number} height
 */
export function inSpiral(points, width, height) {
  points.forEach((point, at) => {
    const reach = at && Math.sqrt((at + 4) / (points.length + 4));
    point.x = width / 2 + (width / 2 - 40) * reach * Math.cos(at * GOLDEN_ANGLE);
    point.y = height / 2 + (height / 2 - 20) * reach * Math.sin(at * GOLDEN_ANGLE);
  });
}

/**
 * Nudges discs until `gap` lies between them, within a box. Small ones give way.
 * @param {(Point & { r: number })[]} discs
 * @param {number} gap
 * @param {number} width
 * @param {number} height
 */
export function separate(discs, gap, width, height) {
  for (let [crowded, round] = [true, 0]; crowded && round < 60; round++) {
    crowded = false;
    discs.forEach((a, at) => {
      for (let next = at + 1; next < discs.length; next++) {
        const b = discs[next];
        const dx = b.x - a.x || Math.cos(next);
        const dy = b.y - a.y || Math.sin(next);
        const apart = Math.sqrt(dx * dx + dy * dy);
        const push = (a.r + b.r + gap - apart) / apart / (a.r + b.r);
        if (apart > a.r + b.r + gap - 0.5) continue;
        [a.x, a.y] = [a.x - dx * push * b.r, a.y - dy * push * b.r];
        [b.x, b.y] = [b.x + dx * push * a.r, b.y + dy * push * a.r];
        crowded = true;
      }
      a.x = Math.max(a.r + 16, Math.min(width - a.r - 16, a.x));
      a.y = Math.max(a.r + 16, Math.min(height - a.r - 16, a.y));
    });
  }
}
