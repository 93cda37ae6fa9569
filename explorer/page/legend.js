// The legend under a picture. It is SVG like the picture, so that a download has it too.

import { svg, widthOf } from "./dom.js";
import { brief, shorten } from "./format.js";

/** @import { Key } from "./palette.js" */
/** @import { Scale } from "./scene.js" */
/**
 * @typedef {{ mark: SVGElement, width: number, text: string }} Entry A mark starts at 0, on the middle of the
 * line.
 */
/** @typedef {{ title: string, entries: Entry[] }} Part */

const LINE = 26;

/** @param {Key<any>} key @param {"disc" | "line"} shape @returns {Part} */
export function colourKey({ title, entries }, shape) {
  /** @param {string} colour */
  const mark = (colour) =>
    shape === "disc"
      ? svg("circle", { class: `swatch ${colour}`, cx: 6, r: 6 })
      : svg("rect", { class: `swatch ${colour}`, y: -2, width: 12, height: 4 });
  return {
    title,
    entries: entries.map(([name, colour]) => ({ mark: mark(colour), width: 12, text: shorten(name, 24) })),
  };
}

/**
 * Round values that span a scale, up to one that `fits`.
 * @param {Scale} scale
 * @param {(value: number) => boolean} fits
 */
function samples({ low, high, empty }, fits) {
  if (empty) return [];
  if (low === high) return [low];
  const power = 10 ** Math.floor(Math.log10(Math.max(Math.abs(low), Math.abs(high))));
  const round = [power, power / 10, power / 100].flatMap((unit) => [5 * unit, 2 * unit, unit]);
  const within = round.filter((value) => value > low && value <= high && fits(value));
  if (!within.length) return [low, high];
  return [low, ...within.filter((_, at) => at === 0 || at === 2).reverse()];
}

/** @param {string} title @param {Scale} scale @param {(value: number) => number} radius @returns {Part} */
export function sizeKey(title, scale, radius) {
  // Small values all get the least radius, and large ones would not fit the line.
  const values = samples(scale, (value) => radius(value) <= 15 && radius(value) > radius(scale.low) + 1);
  const entries = values.map((value) => {
    const r = radius(value);
    return r <= 15
      ? { mark: svg("circle", { class: "sample", cx: r, r }), width: 2 * r, text: brief(value) }
      : {
          mark: svg("g"),
          width: 0,
          text:
            value > scale.low
              ? `by area, up to ${brief(value)}`
              : value < scale.high
                ? `from ${brief(value)},`
                : brief(value),
        };
  });
  return { title, entries };
}

/** @param {string} title @param {Scale} scale @param {(value: number) => number} thickness @returns {Part} */
export function widthKey(title, scale, thickness) {
  const values = samples(scale, (value) => thickness(value) > thickness(scale.low) + 0.5);
  const entries = values.map((value) => {
    const height = thickness(value);
    return {
      mark: svg("rect", { class: "swatch rest", y: -height / 2, width: 20, height }),
      width: 20,
      text: brief(value),
    };
  });
  return { title, entries };
}

/**
 * @param {string} title
 * @param {number[]} bounds The least value of each shade.
 * @param {(value: number) => string} shade
 * @param {(value: number) => string} write
 * @returns {Part}
 */
export function shadeKey(title, bounds, shade, write) {
  const entries = bounds.map((bound) => ({
    mark: svg("rect", { class: `cell ${shade(bound)}`, y: -7, width: 14, height: 14, rx: 2 }),
    width: 14,
    text: `${write(bound)}${bounds.length > 1 ? "+" : ""}`,
  }));
  return { title, entries };
}

/**
 * Sets the parts side by side, on as many lines as they need.
 * @param {Part[]} parts
 * @param {number} width
 */
export function legend(parts, width) {
  const element = svg("svg", { class: "legend", role: "group", "aria-label": "Legend", width });
  let [x, y] = [0, LINE / 2 + 3];
  /** @param {number} needed */
  const makeRoom = (needed) => {
    if (x > 0 && x + needed > width) [x, y] = [0, y + LINE];
  };
  for (const { title, entries } of parts.filter((part) => part.entries.length)) {
    const lead = widthOf(title, 12, 600) + 10;
    const widths = entries.map((entry) => entry.width + widthOf(entry.text) + 17);
    makeRoom(widths.reduce((sum, one) => sum + one, lead));
    element.append(svg("text", { class: "title", x, y }, title));
    x += lead;
    entries.forEach(({ mark, width, text }, at) => {
      makeRoom(widths[at]);
      element.append(
        svg("g", { transform: `translate(${x} ${y})` }, mark, svg("text", { x: width + 5 }, text)),
      );
      x += widths[at];
    });
    x += 16;
  }
  element.setAttribute("height", String(y + LINE / 2 + 3));
  return element;
}
