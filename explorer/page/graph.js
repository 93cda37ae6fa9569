// Draws groups as discs and links as arcs. A disc's area follows its measure, and so does the square of a
// width.
//
// Zooming moves discs apart faster than it enlarges them, so it untangles a crowd and makes room for more
// names.

import { details, titleOf } from "./details.js";
import { html, iconButton, set, svg, widthOf } from "./dom.js";
import { amount, shorten, signed } from "./format.js";
import { chartFor, inColumns, inSpiral, separate } from "./layout.js";
import { colourKey, sizeKey, widthKey } from "./legend.js";
import { hideTip, showTip } from "./popup.js";
import { endsOf, fullName, heftOf, hubOf, identity, scaleOf, tiesOf } from "./scene.js";
import { Room, arc, bearing, clearSide, loop, loopRoom, openSide } from "./shapes.js";
import { Viewport, direction } from "./viewport.js";

/** @import { Actions } from "./details.js" */
/** @import { Chart } from "./layout.js" */
/** @import { Key } from "./palette.js" */
/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Disc } from "./shapes.js" */
/** @import { Place } from "./walk.js" */
/**
 * @typedef {Disc & { group: Group, shape: SVGCircleElement, name: SVGTextElement, text: { width: number,
 * height: number }, open: number }} Spot
 */
/**
 * @typedef {{ link: Link, from: Spot, to: Spot, width: number, turn: number, shape: SVGGElement, name?:
 * SVGTextElement }} Line
 */

/** More links than this are drawn fainter. */
const MOST_SPARSE = 40;
/** More neighbours of a single group lie around it. */
const MOST_IN_COLUMN = 30;
const HELP =
  "Arrow keys move among the groups, and Enter opens one. Plus and minus zoom, and Shift with an arrow pans.";

/**
 * Edges within a group can outweigh all others many times over, and would leave those as hairs. So in a crowd the links
 * between groups set the scale, and a self-loop beyond it has the full width and shows its number.
 * @param {Link[]} links
 */
function widthScale(links) {
  const between = links.filter((link) => link.source !== link.target);
  const scale = scaleOf((between.length > MOST_SPARSE ? between : links).map(heftOf));
  return {
    ...scale,
    share: (/** @type {number | null} */ weight) => Math.max(0, Math.min(1, scale.share(weight))),
  };
}

export class GraphView {
  /** @type {Spot[]} */
  #spots = [];
  /** @type {Line[]} */
  #lines = [];
  /** @type {Chart | undefined} */
  #chart;
  /** @type {Group | Link | undefined} */
  #pointed;
  /** Stands out while the pointer is on nothing else. @type {Group | Link | undefined} */
  #picked;
  #box = { width: 0, height: 0, left: 0, top: 0 };

  /** @param {Actions} actions */
  constructor(actions) {
    this.actions = actions;
    this.picture = svg("svg", {
      class: "graph",
      role: "group",
      "aria-label": "Aggregate graph",
      "aria-description": HELP,
    });
    const viewport = new Viewport(
      this.picture,
      () => this.#place(),
      (target) => this.#grab(target),
    );
    this.viewport = viewport;
    const zoom = html(
      "div",
      { class: "zoom" },
      iconButton("plus", "Zoom in", () => viewport.scale(1.4)),
      iconButton("minus", "Zoom out", () => viewport.scale(1 / 1.4)),
      iconButton("fit", "Fit", () => viewport.reset()),
    );
    this.element = html("div", { class: "canvas" }, this.picture, zoom);
  }

  /**
   * Gives the legend.
   * @param {Place} place
   * @param {Scene} scene What to draw.
   * @param {Scene} basis What to lay out first.
   * @param {{ groups: Key<Group>, links: Key<Link> }} colours
   */
  show(place, scene, basis, colours) {
    const { width, height } = this.element.getBoundingClientRect();
    const { groups, links } = scene;
    const [sizes, weights] = [scaleOf(groups.map((g) => g.size)), widthScale(links)];
    const hub = groups.length > MOST_IN_COLUMN ? hubOf(scene) : undefined;
    const crossed = place.across.length > 0 && !hub;
    const area = groups.reduce((sum, group) => sum + sizes.share(group.size), 0);
    const longest = Math.max(
      ...["src", "dst"].map((side) => groups.filter((group) => group.side === side).length),
    );
    const biggest = Math.min(
      46,
      Math.sqrt((0.018 * width * height) / area),
      crossed ? Math.max(5, (0.45 * height) / longest) : width / 12,
    );
    const sparse = links.length <= MOST_SPARSE;
    const ink = links.reduce((sum, link) => sum + Math.sqrt(weights.share(heftOf(link))), 0);
    const widest = Math.min(sparse ? 9 : 12, biggest / 2.5, Math.max(hub ? 1 : 3, 380 / ink));
    /** @param {number | null} size */
    const radius = (size) => Math.max(Math.min(4, biggest / 2), biggest * Math.sqrt(sizes.share(size)));
    /** @param {number | null} weight */
    const thickness = (weight) => Math.max(0.9, widest * Math.sqrt(weights.share(weight)));

    const focused = this.#spots.find((spot) => spot.shape === document.activeElement)?.group.key;
    this.#spots = groups.map((group) =>
      this.#spot(group, radius(group.size), colours.groups.of(group), place),
    );
    this.#box = { width, height, left: Math.min(90, width / 9), top: Math.min(50, height / 9) };
    if (place.across.length) {
      if (this.#chart) this.viewport.reset();
      this.#chart = undefined;
      const [centre] = this.#spots.filter((spot) => spot.group === hub);
      const sides = ["src", "dst"].map((side) => this.#spots.filter((spot) => spot.group.side === side));
      if (centre) inSpiral([centre, ...this.#spots.filter((spot) => spot !== centre)], width, height);
      else inColumns(sides, width, height);
    } else this.#charted(scene, basis);

    const spots = new Map(this.#spots.map((spot) => [spot.group, spot]));
    const typed = new Set(links.map((link) => link.table)).size > 1;
    /** @type {Map<string, number>} */
    const parallels = new Map();
    // The heaviest link of a type names it for the others.
    const namers = new Set([...Map.groupBy(links, (link) => link.table).values()].map(([first]) => first));
    this.#lines = links.flatMap((link) => {
      const [from, to] = [spots.get(link.source), spots.get(link.target)];
      if (!from || !to) return [];
      const pair = link.source.key + link.target.key;
      const turn = parallels.get(pair) ?? 0;
      parallels.set(pair, turn + 1);
      const own = colours.groups.of(link.source);
      const inherits = !colours.links.title && own === colours.groups.of(link.target) && own !== "neutral";
      const shape = this.#line(link, thickness(heftOf(link)), inherits ? own : colours.links.of(link));
      const strength = (sparse ? 0.55 : 0.45) + 0.35 * Math.sqrt(weights.share(heftOf(link)));
      shape.style.setProperty("--strength", strength.toFixed(2));
      const weight = link.change ? signed(link.weight) : amount(link.weight);
      set(shape, { "aria-label": `${titleOf(link)}, ${place.weight} ${weight}` });
      const capped = (heftOf(link) ?? 0) > weights.high;
      const text = capped
        ? weight
        : typed
          ? namers.has(link) && link.table.name
          : links.length <= 16 && weight;
      const name = text ? svg("text", { class: "link-name" }, shorten(text, 24)) : undefined;
      return { link, from, to, width: thickness(heftOf(link)), turn, shape, name };
    });
    for (const spot of this.#spots) {
      const others = this.#lines.flatMap(({ from, to }) =>
        from === to ? [] : from === spot ? to : to === spot ? from : [],
      );
      spot.open = crossed
        ? Math.PI * Number(spot.group.side === "src")
        : openSide(others.map((other) => bearing(spot, other)));
    }
    if (!crossed) this.#turnLoops();

    set(this.picture, { width, height });
    this.#picked = place.open
      ? [...groups, ...links].find((item) => identity(item) === place.open)
      : undefined;
    this.#point();
    this.picture.replaceChildren(
      svg("g", {}, this.#lines.map((line) => line.shape).reverse()),
      svg(
        "g",
        {},
        this.#spots.map((spot) => spot.shape),
      ),
      svg(
        "g",
        { "aria-hidden": true },
        this.#lines.map((line) => line.name),
        this.#spots.map((spot) => spot.name),
      ),
    );
    this.#place();
    const entry = this.#spots.find((spot) => spot.group.key === focused) ?? this.#spots[0];
    set(entry.shape, { tabindex: 0 });
    if (focused) entry.shape.focus({ preventScroll: true });
    return [
      colourKey(colours.groups, "disc"),
      colourKey(colours.links, "line"),
      sizeKey(`Group ${place.size}`, sizes, radius),
      widthKey(`${place.since ? "Change of" : "Link"} ${place.weight}`, weights, thickness),
    ];
  }

  /** @param {Scene} scene @param {Scene} basis */
  #charted(scene, basis) {
    const [, chart] = [basis, scene].map((one) =>
      chartFor(
        one.groups.map((group) => group.key),
        tiesOf(one),
      ),
    );
    if (chart !== this.#chart) this.viewport.reset();
    this.#chart = chart;
    const { width, height, left, top } = this.#box;
    for (const spot of this.#spots) {
      const { x, y } = chart.get(spot.group.key) ?? { x: 0.5, y: 0.5 };
      // A chart is long from left to right, so a tall window turns it.
      const [across, down] = width < height ? [y, x] : [x, y];
      [spot.x, spot.y] = [left + across * (width - 2 * left), top + down * (height - 2 * top)];
    }
    separate(
      this.#spots,
      Math.min(56, 0.33 * Math.sqrt((width * height) / this.#spots.length)),
      width,
      height,
    );
  }

  /** Turns each self-loop, the heaviest first, off other discs and loops, and into view. */
  #turnLoops() {
    /** @type {Disc[]} */
    const taken = [...this.#spots];
    for (const { from, to, width, turn } of this.#lines) {
      if (from !== to || turn > 0) continue;
      from.open = clearSide(from, from.open, width, taken, this.#box);
      taken.push(loopRoom(from, from.open, width));
    }
  }

  /** @param {Group} group @param {number} r @param {string} colour @param {Place} place @returns {Spot} */
  #spot(group, r, colour, place) {
    const [caption, text] = [shorten(group.caption, 24), shorten(group.name, 28)];
    const name = svg(
      "text",
      { class: `name ${colour}` },
      svg("tspan", { x: 0, y: caption ? -6 : 0 }, caption || text),
      caption && svg("tspan", { x: 0, y: 7, class: "second" }, text),
    );
    const width = Math.max(widthOf(caption || text, 12, 600), caption ? widthOf(text, 11) : 0);
    /** @type {SVGCircleElement} */
    const shape = svg("circle", {
      class: `group ${colour} ${group.size === null ? "unknown" : ""}`,
      role: "button",
      tabindex: -1,
      "aria-label": `${fullName(group)}, ${place.size} ${amount(group.size)}`,
      onclick: () => this.actions.open(group, shape),
      ondblclick: () => this.actions.drill(group),
      onkeydown: (event) => this.#key(event, spot),
      // Not on entering, or a new picture would be dimmed wherever the pointer happens to rest.
      onpointermove: (event) => event.buttons || this.#point(group, event),
      onpointerleave: () => this.#point(),
      onfocus: () => shape.matches(":focus-visible") && this.#point(group, shape),
      onblur: () => this.#point(),
    });
    /** @type {Spot} */
    const spot = { group, x: 0, y: 0, r, shape, name, text: { width, height: caption ? 27 : 14 }, open: 0 };
    return spot;
  }

  /** @param {Link} link @param {number} width @param {string} colour */
  #line(link, width, colour) {
    /** @type {SVGGElement} */
    const shape = svg(
      "g",
      {
        class: `link ${colour} ${link.source === link.target ? "loop" : ""}`,
        onclick: (event) => this.actions.open(link, shape, event),
        onpointermove: (event) => event.buttons || showTip(event, details(link)),
        onpointerleave: hideTip,
      },
      svg("path", {
        class: "line",
        "stroke-width": width.toFixed(2),
        "stroke-dasharray": link.weight === null && "3 3",
      }),
      svg("path", { class: "head" }),
      svg("path", { class: "reach" }),
    );
    return shape;
  }

  /**
   * Shows one group's details, links and neighbours, or with none the whole again.
   * @param {Group} [group]
   * @param {Element | MouseEvent} [at]
   */
  #point(group, at) {
    if (group && at) showTip(at, details(group));
    else hideTip();
    const item = group ?? this.#picked;
    if (item === this.#pointed) return;
    this.#pointed = item;
    const near = new Set(item && endsOf(item));
    for (const { link, shape, name } of this.#lines) {
      const touches = link === item || link.source === item || link.target === item;
      if (touches) near.add(link.source).add(link.target);
      for (const part of [shape, name]) part?.classList.toggle("near", touches);
    }
    for (const spot of this.#spots) {
      for (const part of [spot.shape, spot.name]) part.classList.toggle("near", near.has(spot.group));
      spot.shape.classList.toggle("picked", spot.group === this.#picked);
    }
    this.picture.classList.toggle("dimmed", item !== undefined);
  }

  /** @param {KeyboardEvent} event @param {Spot} spot */
  #key(event, spot) {
    if (event.key === "Enter" || event.key === " ") {
      event.preventDefault();
      return this.actions.open(spot.group, spot.shape);
    }
    const way = direction(event);
    if (!way || event.shiftKey || event.altKey || event.metaKey) return;
    event.preventDefault();
    /** @param {Spot} other */
    const ahead = (other) => (other.x - spot.x) * way.x + (other.y - spot.y) * way.y;
    /** @param {Spot} other */
    const effort = (other) => ((other.x - spot.x) ** 2 + (other.y - spot.y) ** 2) / ahead(other);
    const [next] = this.#spots.filter((other) => ahead(other) > 0.5).sort((a, b) => effort(a) - effort(b));
    if (!next) return;
    const [{ x, y }, { width, height }] = [this.#seen(next), this.#box];
    if (x < 0 || y < 0 || x > width || y > height) this.viewport.pan(width / 2 - x, height / 2 - y);
    set(spot.shape, { tabindex: -1 });
    set(next.shape, { tabindex: 0 });
    next.shape.focus({ preventScroll: true });
  }

  /**
   * A group that is dragged stays where it is put.
   * @param {Element} target
   */
  #grab(target) {
    const spot = this.#spots.find((spot) => spot.shape === target);
    if (!spot) return undefined;
    const { width, height, left, top } = this.#box;
    return (/** @type {number} */ dx, /** @type {number} */ dy) => {
      hideTip();
      [spot.x, spot.y] = [spot.x + dx, spot.y + dy];
      const [x, y] = [(spot.x - left) / (width - 2 * left), (spot.y - top) / (height - 2 * top)];
      this.#chart?.set(spot.group.key, width < height ? { x: y, y: x } : { x, y });
    };
  }

  /** @param {Disc} disc */
  #seen({ x, y, r }) {
    const { zoom, x: left, y: top } = this.viewport;
    return { x: left + zoom * x, y: top + zoom * y, r: r * Math.min(zoom, zoom ** 0.4) };
  }

  #place() {
    const discs = this.#spots.map((spot) => this.#seen(spot));
    const room = new Room(discs, this.#box.width, this.#box.height);
    const looped = new Set();
    const middles = this.#lines.map(({ link, from, to, width, turn, shape }) => {
      const [start, end] = [this.#seen(from), this.#seen(to)];
      // The two directions of a pair bend apart. Further links of that pair bend further, or to either side.
      const bend =
        link.directed && this.#chart ? 0.12 + 0.13 * turn : 0.2 * Math.ceil(turn / 2) * (-1) ** turn;
      const fan = 0.95 * Math.ceil(turn / 2) * (-1) ** turn;
      const { line, head, middle } =
        from === to
          ? loop(start, from.open + fan, width, link.directed)
          : arc(start, end, bend, width, link.directed);
      if (from === to) looped.add(from);
      [line, head, line].forEach((d, part) => shape.children[part].setAttribute("d", d));
      return middle;
    });
    /** @param {SVGTextElement} name @param {{ x: number, y: number } | undefined} at */
    const put = (name, at) =>
      set(name, { transform: at && `translate(${at.x} ${at.y})`, display: !at && "none" });
    /** @param {Line} line @param {number} at */
    const label = ({ name }, at) =>
      name && put(name, room.take([middles[at]], widthOf(name.textContent, 11) + 8, 16));
    // A loop's number cannot move, and a group's name can.
    this.#lines.forEach((line, at) => line.from === line.to && label(line, at));
    this.#spots.forEach((spot, at) => {
      const [disc, { width, height }] = [discs[at], spot.text];
      set(spot.shape, { cx: disc.x, cy: disc.y, r: disc.r });
      const inside = Math.hypot(width, 0.7 * height) + 3 < 2 * disc.r;
      spot.name.classList.toggle("inside", inside);
      put(
        spot.name,
        inside ? disc : room.beside(disc, spot.open + (looped.has(spot) ? 1.6 : 0), width, height),
      );
    });
    this.#lines.forEach((line, at) => line.from !== line.to && label(line, at));
  }
}
