// The heat map: a row for each source, a column for each target, and a shade for each link.
//
// Groups of one colour sit together, so clusters show as blocks. Links that share a cell split it into
// stripes.

import { details } from "./details.js";
import { set, svg, widthOf } from "./dom.js";
import { amount, brief, compare, shorten } from "./format.js";
import { colourKey, shadeKey } from "./legend.js";
import { hideTip, showTip } from "./popup.js";
import { fullName, scaleOf } from "./scene.js";
import { isText } from "./schema.js";
import { direction } from "./viewport.js";

/** @import { Actions } from "./details.js" */
/** @import { Key } from "./palette.js" */
/** @import { Group, Link, Scale, Scene } from "./scene.js" */
/** @import { Place } from "./walk.js" */
/** @typedef {{ shape: SVGElement, x: number, y: number }} Stop Where the arrow keys can go. */

const SHADES = 7;

/**
 * The least value of each shade: in equal steps, or in equal ratios where values differ widely.
 * @param {Scale} scale
 */
function boundsOf({ low, high, empty, whole }) {
  if (empty) return [];
  const bounds = Array.from({ length: SHADES }, (_, at) => {
    const bound =
      low > 0 && high > 30 * low ? low * (high / low) ** (at / SHADES) : low + ((high - low) * at) / SHADES;
    const round = Number(bound.toPrecision(high - low < Math.abs(high) / 2 ? 3 : 2));
    return at === 0 ? low : whole ? Math.ceil(round) : round;
  });
  return [...new Set(bounds.filter((bound) => bound >= low && bound <= high))];
}

/**
 * By label. Then numbers and times go in their own order, and names by colour and size.
 * @param {Group[]} groups
 * @param {Key<Group>} colours
 */
function ordered(groups, colours) {
  return [...Map.groupBy(groups, (group) => group.table).values()].flatMap((own) => {
    if (own[0].values.some(([column]) => isText(column)))
      return [...Map.groupBy(own, colours.of).values()].flat();
    return own.sort(
      (a, b) => a.values.map(([, value], at) => compare(value, b.values[at][1])).find(Boolean) ?? 0,
    );
  });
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

/**
 * @param {Place} place
 * @param {Scene} scene
 * @param {Key<Group>} colours
 * @param {Actions} actions
 * @param {DOMRect} room
 */
export function matrix(place, { groups, links }, colours, actions, room) {
  const ends = links.flatMap((link) => {
    const forward = { link, from: link.source, to: link.target };
    return link.directed || link.source === link.target
      ? [forward]
      : [forward, { link, from: link.target, to: link.source }];
  });
  /**
   * A label that is never at this end gets no empty lines.
   * @param {"from" | "to"} end
   * @param {string} other
   */
  const axis = (end, other) => {
    const labels = new Set(ends.map((pair) => pair[end].table));
    return ordered(
      groups.filter((group) => group.side !== other && labels.has(group.table)),
      colours,
    );
  };
  const [rows, columns] = [axis("from", "dst"), axis("to", "src")];
  /** @param {Group} group */
  const nameOf = (group) => shorten(fullName(group), room.width < 600 ? 14 : 32);
  /** @param {Group[]} some */
  const longest = (some) => Math.max(...some.map((group) => widthOf(nameOf(group))));
  const [left, top] = [longest(rows) + 52, longest(columns) + 50];
  const side = Math.floor(
    Math.max(
      14,
      Math.min(64, (room.width - left - 20) / columns.length, (room.height - top - 16) / rows.length),
    ),
  );
  const [width, height] = [side * columns.length, side * rows.length];

  const bounds = boundsOf(scaleOf(links.map((link) => link.weight)));
  /** @param {number | null} value */
  const shade = (value) => {
    if (value === null) return "rest";
    const step = bounds.findLastIndex((bound) => bound <= value);
    return `h${bounds.length > 1 ? Math.round((step * (SHADES - 1)) / (bounds.length - 1)) : 3}`;
  };
  /** @type {Stop[]} */
  const stops = [];
  /**
   * @param {SVGElement} shape
   * @param {Group | Link} item
   * @param {string} label
   * @param {number} x
   * @param {number} y
   */
  const stop = (shape, item, label, x, y) => {
    set(shape, {
      role: "button",
      tabindex: -1,
      "aria-label": label,
      onclick: () => actions.open(item, shape),
      ondblclick: () => "key" in item && actions.drill(item),
      onpointermove: () => showTip(shape, details(item)),
      onpointerleave: hideTip,
      onfocus: () => shape.matches(":focus-visible") && showTip(shape, details(item)),
      onblur: hideTip,
    });
    stops.push({ shape, x, y });
    return shape;
  };
  /** @param {Group} group @param {number} at @param {boolean} isRow */
  const heading = (group, at, isRow) => {
    const [middle, way] = [(at + 0.5) * side, isRow ? -1 : 1];
    const shape = svg(
      "g",
      {
        class: "heading",
        transform: isRow ? `translate(0 ${middle})` : `translate(${middle} 0) rotate(-90)`,
      },
      svg("circle", { class: `swatch ${colours.of(group)}`, cx: 9 * way, r: 4 }),
      svg("text", { x: 18 * way, "text-anchor": isRow ? "end" : "start" }, nameOf(group)),
    );
    return stop(
      shape,
      group,
      `${isRow ? "From" : "To"} ${fullName(group)}`,
      isRow ? -1 : at,
      isRow ? at : -1,
    );
  };
  const headings = [
    ...rows.map((g, at) => heading(g, at, true)),
    ...columns.map((g, at) => heading(g, at, false)),
  ];

  const cells = [...Map.groupBy(ends, ({ from, to }) => from.key + to.key).values()].flatMap((shared) => {
    const [row, column, stripe] = [
      rows.indexOf(shared[0].from),
      columns.indexOf(shared[0].to),
      (side - 1) / shared.length,
    ];
    return shared.flatMap(({ link, from, to }, at) => {
      const [x, y, colour] = [column * side + at * stripe + 0.5, row * side + 0.5, shade(link.weight)];
      const cell = svg("rect", { class: `cell ${colour}`, x, y, width: stripe, height: side - 1 });
      const label = `${fullName(from)} to ${fullName(to)}, ${place.weight} ${amount(link.weight)}`;
      const text = link.weight === null || stripe < 20 ? "" : brief(link.weight);
      const fits = text !== "" && widthOf(text, 11) + 4 < stripe;
      return [
        stop(cell, link, label, column + at / shared.length, row),
        fits && svg("text", { class: `value ${colour}`, x: x + stripe / 2, y: y + side / 2 }, text),
      ];
    });
  });
  const rules = [
    ...rows.map((_, at) => `M0 ${at * side}h${width}`),
    ...columns.map((_, at) => `M${at * side} 0v${height}`),
  ];
  const directed = links.some((link) => link.directed);
  const picture = svg(
    "svg",
    {
      class: "matrix",
      role: "group",
      "aria-label": "Matrix",
      width: left + width + 16,
      height: top + height + 12,
    },
    svg(
      "g",
      { transform: `translate(${left} ${top})` },
      svg("rect", { class: "ground", width, height }),
      svg("path", { class: "rules", d: rules.join("") }),
      directed && svg("text", { class: "axis", x: width / 2, y: 16 - top }, "to"),
      directed &&
        svg(
          "text",
          { class: "axis", transform: `translate(${16 - left} ${height / 2}) rotate(-90)` },
          "from",
        ),
      headings,
      cells,
    ),
  );
  rove(picture, stops);
  return { picture, parts: [shadeKey(`Link ${place.weight}`, bounds, shade), colourKey(colours, "disc")] };
}
