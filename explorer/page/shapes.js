// The geometry of a drawn graph: arcs between discs, loops, arrowheads, and names that cover nothing.

/** @import { Point } from "./layout.js" */
/** @typedef {Point & { r: number }} Disc */
/** @typedef {{ line: string, head: string, middle: Point }} Stroke */
/** @typedef {Point & { width: number, height: number }} Box Around its middle. */

/** @param {Point} point */
const at = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;
/** @param {Point} from @param {number} angle @param {number} length */
const step = (from, angle, length) => ({
  x: from.x + length * Math.cos(angle),
  y: from.y + length * Math.sin(angle),
});
/** @param {Point} from @param {Point} to */
export const bearing = (from, to) => Math.atan2(to.y - from.y, to.x - from.x);

/**
 * Where a line ends on `disc`, and the arrowhead that finishes it.
 * @param {Disc} disc
 * @param {number} angle
 * @param {number} width
 * @param {boolean} directed
 */
function arrival(disc, angle, width, directed) {
  if (!directed) return { end: step(disc, angle, disc.r), head: "" };
  const [length, half] = [5 + 1.2 * width, 2 + 0.85 * width];
  const [tip, end] = [step(disc, angle, disc.r + 1), step(disc, angle, disc.r + 1 + length)];
  return {
    end,
    head: `M${at(tip)}L${at(step(end, angle + Math.PI / 2, half))}L${at(step(end, angle - Math.PI / 2, half))}z`,
  };
}

/**
 * `bend` is to the right of the way, as a share of its length.
 * @param {Disc} from
 * @param {Disc} to
 * @param {number} bend
 * @param {number} width
 * @param {boolean} directed
 * @returns {Stroke}
 */
export function arc(from, to, bend, width, directed) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const along = 0.5 + (from.r - to.r) / (2 * Math.hypot(dx, dy) || 1);
  const pull = { x: from.x + along * dx - bend * dy, y: from.y + along * dy + bend * dx };
  const start = step(from, bearing(from, pull), from.r);
  const { end, head } = arrival(to, bearing(to, pull), width, directed);
  const middle = { x: (start.x + 2 * pull.x + end.x) / 4, y: (start.y + 2 * pull.y + end.y) / 4 };
  return { line: `M${at(start)}Q${at(pull)} ${at(end)}`, head, middle };
}

/**
 * How far from the disc's middle a loop's control points lie.
 * @param {Disc} disc
 * @param {number} width
 */
const reachOf = (disc, width) => disc.r * 1.45 + 20 + 2.6 * width;

/**
 * A self-loop that points along `angle`.
 * @param {Disc} disc
 * @param {number} angle
 * @param {number} width
 * @param {boolean} directed
 * @returns {Stroke}
 */
export function loop(disc, angle, width, directed) {
  const [opening, reach] = [0.42, reachOf(disc, width)];
  const { end, head } = arrival(disc, angle + opening, width, directed);
  const [start, out, back] = [
    step(disc, angle - opening, disc.r),
    step(disc, angle - opening, reach),
    step(disc, angle + opening, reach),
  ];
  return {
    line: `M${at(start)}C${at(out)} ${at(back)} ${at(end)}`,
    head,
    middle: step(disc, angle, 0.72 * reach + 0.2 * disc.r),
  };
}

/**
 * Roughly what a self-loop covers.
 * @param {Disc} disc
 * @param {number} angle
 * @param {number} width
 * @returns {Disc}
 */
export function loopRoom(disc, angle, width) {
  const r = (0.72 * reachOf(disc, width) - 0.7 * disc.r + width) / 2;
  return { ...step(disc, angle, disc.r + r), r };
}

/**
 * The angle near `wish` at which a self-loop covers least of `others` and stays in the frame.
 * @param {Disc} disc
 * @param {number} wish
 * @param {number} width
 * @param {Disc[]} others
 * @param {{ width: number, height: number }} frame
 */
export function clearSide(disc, wish, width, others, frame) {
  /** @param {number} turn */
  const cost = (turn) => {
    const { x, y, r } = loopRoom(disc, wish + turn, width);
    const outside = Math.max(0, r - x, r - y, x + r - frame.width, y + r - frame.height);
    const overlaps = others.map((other) =>
      other === disc ? 0 : r + other.r + 6 - Math.hypot(other.x - x, other.y - y),
    );
    return overlaps.reduce((sum, overlap) => sum + Math.max(0, overlap), 3 * outside + 2 * Math.abs(turn));
  };
  const turns = Array.from({ length: 16 }, (_, at) => ((at - 8) * Math.PI) / 8);
  const costs = turns.map(cost);
  return wish + turns[costs.indexOf(Math.min(...costs))];
}

/**
 * The middle of the widest gap between these angles.
 * @param {number[]} angles
 */
export function openSide(angles) {
  const sorted = angles.toSorted((a, b) => a - b);
  const gaps = sorted.map((angle, next) => (sorted[next + 1] ?? sorted[0] + 2 * Math.PI) - angle);
  const widest = gaps.indexOf(Math.max(...gaps));
  return angles.length ? sorted[widest] + gaps[widest] / 2 : -Math.PI / 2;
}

/** Hands out room for text, first come first served. */
export class Room {
  /** @param {Disc[]} discs @param {number} width @param {number} height */
  constructor(discs, width, height) {
    this.size = { width, height };
    /** @type {Box[]} */
    this.taken = discs.map(({ x, y, r }) => ({ x, y, width: 1.7 * r, height: 1.7 * r }));
  }

  /**
   * The first of these middles where such a box is free and in view.
   * @param {Point[]} middles
   * @param {number} width
   * @param {number} height
   */
  take(middles, width, height) {
    /** @param {Point} point */
    const free = ({ x, y }) =>
      Math.abs(2 * x - this.size.width) < this.size.width - width &&
      Math.abs(2 * y - this.size.height) < this.size.height - height &&
      this.taken.every(
        (box) =>
          2 * Math.abs(box.x - x) >= box.width + width || 2 * Math.abs(box.y - y) >= box.height + height,
      );
    const found = middles.find(free);
    if (found) this.taken.push({ ...found, width, height });
    return found;
  }

  /**
   * Beside a disc, as near to `angle` as is free.
   * @param {Disc} disc
   * @param {number} angle
   * @param {number} width
   * @param {number} height
   */
  beside(disc, angle, width, height) {
    const sides = [0, 1, 2, 3].map((quarter) => (quarter * Math.PI) / 2);
    const middles = sides
      .sort((a, b) => Math.cos(b - angle) - Math.cos(a - angle))
      .map((side) =>
        step(disc, side, disc.r + 2 + (Math.abs(Math.cos(side)) > 0.5 ? width / 2 + 2 : height / 2)),
      );
    return this.take(middles, width, height);
  }
}
