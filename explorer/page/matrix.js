// The heat map: a row for each source, a column for each target, and a shade for each link.
//
// Groups of one colour sit together, so clusters show as blocks. Links that share a cell split it into
// stripes. A column is as wide as its numbers need, so none is ever hidden.

import { details, factSheet } from "./details.js";
import { set, svg, widthOf } from "./dom.js";
import { amount, brief, percent, shorten, signed } from "./format.js";
import { colourKey, shadeKey } from "./legend.js";
import { hideTip, showTip } from "./popup.js";
import { identity, scaleOf } from "./scene.js";
import { direction } from "./viewport.js";

/** @import { Actions } from "./details.js" */
/** @import { Child } from "./dom.js" */
/** @import { Grid, Line } from "./grid.js" */
/** @import { Key } from "./palette.js" */
/** @import { Group, Link } from "./scene.js" */
/** @import { Place } from "./walk.js" */
/** @typedef {{ shape: SVGElement, x: number, y: number }} Stop Where the arrow keys can go. */

const SHADES = 7;
const [LEAST_HEIGHT, MOST_HEIGHT, MOST_WIDTH] = [17, 44, 110];

/**
 * The least value of each shade: in equal steps, or in equal ratios where most values are small beside the largest.
 * @param {(number | null)[]} values
 */
function boundsOf(values) {
  const { low, high, empty, whole } = scaleOf(values);
  if (empty) return [];
  const sorted = values.filter((value) => value !== null).sort((a, b) => a - b);
  // Ratios from the very least would spend most shades on a few crumbs.
  const [small, middle] = [0.1, 0.5].map((share) => sorted[Math.floor(share * sorted.length)]);
  const skewed = small > 0 && high > 10 * middle;
  const bounds = Array.from({ length: SHADES }, (_, at) => {
    const bound = skewed ? small * (high / small) ** (at / SHADES) : low + ((high - low) * at) / SHADES;
    const round = Number(bound.toPrecision(high - low < Math.abs(high) / 2 ? 3 : 2));
    return at === 0 ? low : whole ? Math.ceil(round) : round;
  });
  return [...new Set(bounds.filter((bound) => bound >= low && bound <= high))];
}

/**
 * One stop is in the tab order, and arrow keys go to the nearest other.
 * @param {SVGSVGElement} picture
 * @param {Stop[]} stops
 */
function rove(picture, stops) {
  set(stops[0].shape, { tabindex: 0 });
  picture.addEventListener("keydown", (event) => {
    const [from, way] = [stops.find((stop) => stop.shape === event.target), direction(event)];
    if (!from || event.altKey || event.metaKey || !(way || event.key === "Enter" || event.key === " "))
      return;
    event.preventDefault();
    if (!way) return void from.shape.dispatchEvent(new MouseEvent("click"));
    /** @param {Stop} stop */
    const ahead = (stop) => (stop.x - from.x) * way.x + (stop.y - from.y) * way.y;
    /** @param {Stop} stop */
    const effort = (stop) =>
      ahead(stop) + 1000 * Math.floor(Math.abs((stop.x - from.x) * way.y + (stop.y - from.y) * way.x));
    const [next] = stops.filter((stop) => ahead(stop) > 0).sort((a, b) => effort(a) - effort(b));
    if (!next) return;
    set(from.shape, { tabindex: -1 });
    set(next.shape, { tabindex: 0 });
    next.shape.focus();
  });
}

/** @param {Line} line @param {DOMRect} room */
const nameOf = (line, room) => shorten(line.name, room.width < 600 ? 14 : 32);

/**
 * Where the rows and columns go, and whether all columns are in view.
 * @param {Grid} grid
 * @param {DOMRect} room
 */
export function frame({ rows, columns, cells }, room) {
  const needs = columns.map(({ name, group }) => (group ? 22 : widthOf(name, 12, 600) + 4));
  for (const { column, entries } of cells) {
    const longest = entries.reduce((most, { text }) => (text.length > most.length ? text : most), "");
    if (longest) needs[column] = Math.max(needs[column], entries.length * (widthOf(longest, 11, 600) + 5));
  }
  const left = Math.max(...rows.map((line) => widthOf(nameOf(line, room), 12, 600))) + 52;
  const free = room.width - left - 20;
  const slack = free - needs.reduce((sum, need) => sum + need, 0);
  const even = Math.min(MOST_WIDTH, free / columns.length);
  const widths = needs.map((need) =>
    Math.max(...needs) <= even ? even : Math.max(need, Math.min(MOST_WIDTH, need + slack / columns.length)),
  );
  const names = columns.map((line) => widthOf(nameOf(line, room), 12, 600));
  const upright = names.every((width, at) => width + 2 <= widths[at]);
  const top = upright ? 56 : Math.max(...names) + 44;
  const height = Math.max(LEAST_HEIGHT, Math.min(MOST_HEIGHT, (room.height - top - 8) / rows.length));
  const edges = widths.reduce((all, width, at) => [...all, all[at] + width], [0]).map(Math.round);
  return { left, top, edges, height: Math.floor(height), upright, fits: slack >= 0 };
}

/**
 * @param {Place} place
 * @param {Grid} grid
 * @param {{ groups: Key<Group>, links: Key<Link> }} colours
 * @param {Actions} actions
 * @param {DOMRect} room
 */
export function matrix(place, grid, colours, actions, room) {
  const { rows, columns, cells } = grid;
  const { left, top, edges, height: side, upright } = frame(grid, room);
  const [width, height] = [edges[columns.length], side * rows.length];
  const inner = cells.filter(({ row, column }) => rows[row].group && columns[column].group);
  const values = inner.flatMap((cell) => cell.entries.map((entry) => entry.shown));
  const bounds = boundsOf(place.since ? values.map((value) => (value ? Math.abs(value) : null)) : values);
  /** @param {number | null} value */
  const shade = (value) => {
    if (value === null) return "rest";
    const [size, hue] = place.since ? [Math.abs(value), value < 0 ? "d" : "h"] : [value, "h"];
    const step = bounds.findLastIndex((bound) => bound <= size);
    if (step < 0) return "sum";
    return `${hue}${bounds.length > 1 ? Math.round((step * (SHADES - 1)) / (bounds.length - 1)) : 3}`;
  };
  /** @type {Stop[]} */
  const stops = [];
  /**
   * @param {Stop} stop
   * @param {string} label
   * @param {Group | Link | undefined} item
   * @param {() => Child[]} tip
   */
  const offer = (stop, label, item, tip) => {
    const { shape } = stop;
    set(shape, {
      role: item ? "button" : "img",
      tabindex: -1,
      "aria-label": label,
      onclick: () => item && actions.open(item, shape),
      ondblclick: () => item && "key" in item && actions.drill(item),
      onpointermove: () => showTip(shape, tip()),
      onpointerleave: hideTip,
      onfocus: () => shape.matches(":focus-visible") && showTip(shape, tip()),
      onblur: hideTip,
    });
    if (item && place.open) shape.classList.toggle("picked", identity(item) === place.open);
    stops.push(stop);
    return shape;
  };
  /** @param {Line} line @param {number} at @param {boolean} isRow */
  const heading = (line, at, isRow) => {
    const { group } = line;
    const across = `translate(${(edges[at] + edges[at + 1]) / 2} 0)`;
    const [transform, mark, text] = isRow
      ? [`translate(0 ${(at + 0.5) * side})`, { cx: -9 }, { x: -18, "text-anchor": "end" }]
      : upright
        ? [across, { cy: -8 }, { y: -22, "text-anchor": "middle" }]
        : [`${across} rotate(-90)`, { cx: 9 }, { x: 18 }];
    const shape = svg(
      "g",
      { class: group ? "heading" : "margin", transform },
      group && svg("circle", { class: `swatch ${colours.groups.of(group)}`, r: 4, ...mark }),
      svg("text", text, nameOf(line, room)),
    );
    const stop = { shape, x: isRow ? -1 : at, y: isRow ? at : -1 };
    return group ? offer(stop, `${isRow ? "From" : "To"} ${line.name}`, group, () => details(group)) : shape;
  };
  const headings = [
    ...rows.map((line, at) => heading(line, at, true)),
    ...columns.map((line, at) => heading(line, at, false)),
  ];

  /** @param {number | null} value */
  const exactly = (value) => (place.since ? signed(value) : amount(value));
  // No digit is wider than this.
  const roomy =
    !grid.shares &&
    cells.every(({ column, entries }) =>
      entries.every(
        ({ value }) => entries.length * (7 * exactly(value).length + 6) <= edges[column + 1] - edges[column],
      ),
    );
  const marked = !place.since && colours.links.title !== "";
  const shapes = cells.flatMap(({ row, column, entries }) => {
    const [from, to] = [rows[row], columns[column]];
    const stripe = (edges[column + 1] - edges[column] - 1) / entries.length;
    return entries.flatMap(({ link, value, share, shown, text }, at) => {
      const [x, y] = [edges[column] + at * stripe + 0.5, row * side + 0.5];
      const colour = from.group && to.group ? shade(shown) : "sum";
      const shape = svg("rect", { class: `cell ${colour}`, x, y, width: stripe, height: side - 1 });
      const [title, exact] = [`${from.name} to ${to.name}`, exactly(value)];
      const tip = () => [
        ...(link ? details(link) : factSheet(shorten(title, 120), "sum", [[place.weight, exact]])),
        share !== undefined && `${percent(share)} of its row`,
      ];
      return [
        offer(
          { shape, x: column + at / entries.length, y: row },
          `${title}, ${place.weight} ${exact}`,
          link,
          tip,
        ),
        marked &&
          link &&
          svg("rect", { class: `swatch kind ${colours.links.of(link)}`, x, y, width: stripe, height: 3 }),
        text &&
          svg("text", { class: `value ${colour}`, x: x + stripe / 2, y: y + side / 2 }, roomy ? exact : text),
      ];
    });
  });
  const rules = [
    ...rows.map((_, at) => `M0 ${at * side}h${width}`),
    ...edges.map((x) => `M${x} 0v${height}`),
  ];
  const directed = cells.some((cell) => cell.entries.some((entry) => entry.link?.directed));
  const picture = svg(
    "svg",
    {
      class: "matrix",
      role: "group",
      "aria-label": "Matrix",
      width: left + width + 16,
      height: top + height + 6,
    },
    svg(
      "g",
      { transform: `translate(${left} ${top})` },
      svg("rect", { class: "ground", width, height }),
      svg("path", { class: "rules", d: rules.join("") }),
      directed && svg("text", { class: "axis", x: width / 2, y: 14 - top }, "to"),
      directed &&
        svg(
          "text",
          { class: "axis", transform: `translate(${16 - left} ${height / 2}) rotate(-90)` },
          "from",
        ),
      headings,
      shapes,
    ),
  );
  rove(picture, stops);
  /** @param {string} title @param {number} sign */
  const shades = (title, sign) =>
    shadeKey(title, bounds, (bound) => shade(sign * bound), grid.shares ? percent : brief);
  const keys = place.since
    ? [1, -1].flatMap((sign) =>
        values.some((value) => sign * (value ?? 0) > 0)
          ? shades(`${sign > 0 ? "Rise" : "Fall"} of ${place.weight}`, sign)
          : [],
      )
    : [shades(`${grid.shares ? "Share of the row's" : "Link"} ${place.weight}`, 1)];
  return {
    picture,
    parts: [
      ...keys,
      colourKey(colours.groups, "disc"),
      ...(marked ? [colourKey(colours.links, "line")] : []),
    ],
  };
}
