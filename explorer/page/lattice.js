// The page of stored views: one table's lattice as a diagram, and all views with their sizes and hits.
//
// A line joins a cuboid to the nearest finer ones, which can answer for it. A large lattice shows only what
// is stored.

import { address, go } from "./address.js";
import { failed, provenance } from "./answer.js";
import * as api from "./api.js";
import { fill, html, notice, pressable, refill, section, select, set, svg, widthOf } from "./dom.js";
import { amount, bytes, counted, fromNow, name, shorten } from "./format.js";
import { coarser, latticeOf } from "./schema.js";
import { measure, table } from "./table.js";
import { START, addressOf } from "./walk.js";

/** @import { App } from "./main.js" */
/** @import { Column, Schema, Table, View } from "./schema.js" */
/** @import { Field } from "./table.js" */
/** @typedef {{ names: string[], view?: View }} Cuboid */
/**
 * @typedef {{ of: string, dimensions: string, queries: number, last_asked: string, view: string | null }}
 * Asked
 */

const MOST_DIMENSIONS = 6;
const MOST_DRAWN = 120;
const [HEIGHT, ROW, GAP] = [46, 56, 44];

/** @param {View} view */
const namesOf = (view) => view.dimensions.split(",").filter(Boolean);
/** @param {Cuboid} coarse @param {Cuboid} fine */
const within = (coarse, fine) => coarse.names.every((one) => fine.names.includes(one));

/**
 * Where a cuboid of a table is seen as a graph.
 * @param {Table} owner
 * @param {string[]} names
 */
function placeOf(owner, names) {
  const columns = latticeOf(owner);
  return addressOf({ ...START, by: names.flatMap((one) => columns.get(one) ?? []), only: [owner] });
}

/** @param {Table} owner @param {View[]} views Those of that table. @returns {Cuboid[]} */
function cuboidsOf(owner, views) {
  const columns = latticeOf(owner);
  const stored = views.slice(0, MOST_DRAWN).map((view) => ({ names: namesOf(view), view }));
  if (columns.size > MOST_DIMENSIONS) return stored;
  const subsets = [...columns.keys()].reduce(
    (all, one) => [...all, ...all.map((some) => [...some, one])],
    /** @type {string[][]} */ ([[]]),
  );
  /**
   * A level is stored only with its coarser ones.
   * @param {string[]} names
   */
  const allowed = (names) => {
    const held = /** @type {Column[]} */ (names.map((one) => columns.get(one)));
    return held.every((column) => held.includes(coarser(column) ?? column));
  };
  /** @param {string[]} names */
  const find = (names) => stored.find((one) => one.names.length === names.length && within(one, { names }));
  return subsets.filter((names) => find(names) || allowed(names)).map((names) => find(names) ?? { names });
}

/** @param {Table} owner @param {View[]} views */
function diagram(owner, views) {
  const cuboids = cuboidsOf(owner, views);
  const levels = [
    ...Map.groupBy(
      cuboids.toSorted((a, b) => a.names.length - b.names.length),
      (one) => one.names.length,
    ).values(),
  ];
  const height = ROW * Math.max(...levels.map((level) => level.length));
  const largest = Math.max(1, ...views.map((view) => view.bytes));
  let x = 2;
  const boxes = levels.flatMap((level) => {
    const texts = level.map(({ names, view }) => ({
      title: shorten(names.join(", ") || "no dimension", 44),
      facts: view
        ? `${counted(view.rows, "row")} · ${bytes(view.bytes)} · ${counted(view.hits, "hit")}`
        : "not stored",
    }));
    const width =
      20 + Math.max(...texts.flatMap(({ title, facts }) => [widthOf(title, 12, 600), widthOf(facts, 11)]));
    const left = x;
    x += width + GAP;
    return level.map((cuboid, at) => ({
      ...cuboid,
      ...texts[at],
      width,
      x: left,
      y: (height - ROW * level.length) / 2 + ROW * at + 4,
    }));
  });
  const lines = boxes.flatMap((from) => {
    const finer = boxes.filter((other) => other !== from && within(from, other));
    return finer
      .filter((to) => !finer.some((between) => between !== to && within(between, to)))
      .map((to) => {
        const [x1, y1, y2] = [from.x + from.width, from.y + HEIGHT / 2, to.y + HEIGHT / 2];
        return svg("path", { d: `M${x1} ${y1}C${x1 + GAP / 2} ${y1} ${to.x - GAP / 2} ${y2} ${to.x} ${y2}` });
      });
  });
  const shapes = boxes.map(({ names, view, title, facts, width, x, y }) =>
    svg(
      "g",
      {
        class: `box ${view ? "stored" : ""} ${view?.hits ? "hit" : ""}`,
        transform: `translate(${x} ${y})`,
        ...pressable(`${names.join(", ") || title}: ${facts}`, () => go(placeOf(owner, names))),
      },
      svg("rect", { width, height: HEIGHT, rx: 6 }),
      svg("text", { class: "title", x: 10, y: 13 }, title),
      svg("text", { x: 10, y: 28 }, facts),
      view &&
        svg("rect", {
          class: "share",
          x: 10,
          y: 38,
          height: 3,
          width: Math.max(2, ((width - 20) * view.bytes) / largest),
        }),
    ),
  );
  const width = x - GAP + 2;
  const size = { width, height, viewBox: `0 0 ${width} ${height}` };
  const picture = svg(
    "svg",
    { class: "lattice", role: "group", "aria-label": `Lattice of ${owner.name}`, ...size },
    lines,
    shapes,
  );
  // It shrinks to fit while it stays legible, and scrolls beyond that.
  picture.style.minWidth = `${0.8 * width}px`;
  return picture;
}

/** @param {Schema} schema @returns {Field<View>[]} */
function viewFields(schema) {
  /** @param {View} view */
  const link = (view) => {
    const owner = schema.table(view.of);
    const rows = address("query", [["q", `SELECT * FROM views.${name(view.name)} LIMIT 100`]]);
    return html("a", { href: owner ? placeOf(owner, namesOf(view)) : rows }, view.name);
  };
  return [
    { name: "view", of: (view) => view.name, show: link },
    { name: "kind", of: (view) => view.kind },
    { name: "of", of: (view) => view.of },
    { name: "dimensions", of: (view) => namesOf(view).join(", ") },
    measure("rows", (view) => view.rows),
    { name: "size", of: (view) => view.bytes, show: (view) => bytes(view.bytes) },
    measure("hits", (view) => view.hits),
  ];
}

/** @type {Field<Asked>[]} */
const MISS_FIELDS = [
  { name: "of", of: (asked) => asked.of },
  { name: "dimensions", of: (asked) => asked.dimensions.replaceAll(",", ", ") },
  measure("queries", (asked) => asked.queries),
  { name: "last asked", of: (asked) => asked.last_asked, show: (asked) => fromNow(asked.last_asked) },
];

export class LatticePage {
  element = html("div", { class: "sheet" }, notice("loading", "Loading…"));
  #latest = new api.Latest();

  /** @param {App} app */
  constructor(app) {
    this.app = app;
  }

  hide() {
    this.#latest.next();
  }

  /** @param {URLSearchParams} parameters */
  async show(parameters) {
    const signal = this.#latest.next();
    set(this.element, { "aria-busy": true });
    try {
      const [views, misses] = await Promise.all([
        api.list("views", "ORDER BY hits DESC, bytes DESC, name", signal),
        api.list("queries", 'WHERE "view" IS NULL ORDER BY weight DESC', signal),
      ]);
      if (await this.app.follow(views.version)) return;
      this.#draw(parameters.get("of") ?? "", views, /** @type {Asked[]} */ (misses.rows));
    } catch (error) {
      if (signal.aborted) return;
      fill(
        this.element,
        failed(error, () => this.show(parameters)),
      );
    }
    set(this.element, { "aria-busy": false });
  }

  /** @param {string} chosen @param {api.Rows & api.Receipt} answer @param {Asked[]} misses */
  #draw(chosen, answer, misses) {
    const [{ schema }, views] = [this.app, /** @type {View[]} */ (answer.rows)];
    /** @param {Table} one */
    const of = (one) => views.filter((view) => view.of === one.name);
    const owner =
      schema.table(chosen) ??
      schema.tables.reduce((best, one) => (of(one).length > of(best).length ? one : best));
    const own = of(owner);
    /** @param {"bytes" | "hits"} key */
    const total = (key) => views.reduce((sum, view) => sum + view[key], 0);
    const large = latticeOf(owner).size > MOST_DIMENSIONS;
    const scope =
      own.length > MOST_DRAWN
        ? `These are the ${MOST_DRAWN} most used of ${amount(own.length)}. `
        : large
          ? "Only stored cuboids are shown. "
          : "";
    /** @type {[string, string][]} */
    const tables = schema.tables.map((one) => [one.name, `${one.name} (${counted(of(one).length, "view")})`]);
    refill(
      this.element,
      html(
        "div",
        { class: "bar" },
        html(
          "h1",
          {},
          `${counted(views.length, "view")} in ${bytes(total("bytes"))}, with ${counted(total("hits"), "hit")}`,
        ),
        provenance(answer.version, [], answer.milliseconds),
      ),
      section(
        "Lattice",
        select("Table", tables, owner.name, (name) => go(address("lattice", [["of", name]]))),
        large && !own.length
          ? notice("empty", "No view of this table is stored")
          : html("div", { class: "scroll framed" }, diagram(owner, own)),
        html(
          "p",
          { class: "hint" },
          `${scope}A cuboid answers for those to its left. Bars compare sizes, and a filled box has had hits. Click one to see its graph.`,
        ),
      ),
      section(
        "Stored views",
        views.length
          ? table("Stored views", viewFields(schema), views)
          : notice("empty", "Nothing is stored", "Every query reads the base tables."),
      ),
      misses.length > 0 &&
        section("Asked for, and in no view", table("Asked for, and in no view", MISS_FIELDS, misses)),
    );
  }
}
