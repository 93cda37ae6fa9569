// Builds a query by clicks on a picture of the schema: a label starts a pattern, and an edge type extends it.

import { askCondition, describe } from "./condition.js";
import { button, checkbox, html, iconButton, pressable, refill, select, svg, widthOf } from "./dom.js";
import { shorten } from "./format.js";
import { arrange, separate } from "./layout.js";
import { adder, chip, columnItems } from "./panel.js";
import { FORMS, bind, extend, start } from "./pattern.js";
import { menu } from "./popup.js";
import { isNumber } from "./schema.js";
import { Room, arc, bearing, loop, openSide } from "./shapes.js";

/** @import { Tie } from "./clusters.js" */
/** @import { Step } from "./pattern.js" */
/** @import { Schema, Table } from "./schema.js" */

const WIDTH = 368;

export class Builder {
  element = html("div", { class: "builder" });
  /** @type {Step[]} */
  #steps = [];
  /** The step that the next edge hangs on. @type {Step | undefined} */
  #active;
  #form = "Cypher";

  /** @param {Schema} schema @param {(text: string) => void} write */
  constructor(schema, write) {
    this.schema = schema;
    this.write = write;
    this.#draw();
  }

  /**
   * Makes a change, and writes the query anew.
   * @param {() => unknown} edit
   */
  #change(edit) {
    edit();
    if (!this.#active || !this.#steps.includes(this.#active)) this.#active = this.#steps.at(-1);
    const written = this.#draw();
    if (written && "text" in written) this.write(written.text);
  }

  /** @param {Table} type */
  #reaches(type) {
    return !this.#active || type.ends.some((end) => end.label === this.#active?.label);
  }

  /** @param {Table} type */
  #follow(type) {
    if (!this.#steps.length) this.#steps.push(start(type.ends[0].label));
    const ends = type.ends.map((end) => end.label);
    const from = [this.#active, ...this.#steps.toReversed()].find(
      (step) => step && ends.includes(step.label),
    );
    if (from) this.#steps.push((this.#active = extend(from, type)));
  }

  /**
   * Goes to a label: back to its step, along the one edge type that leads there, or to a new pattern.
   * @param {Table} label
   */
  #visit(label) {
    const known = this.#steps.findLast((step) => step.label === label);
    const ways = this.schema.types.filter(
      (type) => this.#reaches(type) && type.ends.some((end) => end.label === label),
    );
    if (known) this.#active = known;
    else if (this.#active && ways.length) this.#follow(ways[0]);
    else this.#steps = [start(label)];
  }

  #diagram() {
    const { labels, types } = this.schema;
    const height = Math.min(560, 130 + 34 * labels.length);
    /** @type {Tie[]} */
    const ties = types.map(({ ends }) => [labels.indexOf(ends[0].label), labels.indexOf(ends[1].label), 1]);
    const points = arrange(
      labels.length,
      ties.filter(([a, b]) => a !== b),
    );
    const discs = points.map(({ x, y }) => ({
      x: 44 + x * (WIDTH - 88),
      y: (labels.length > 2 ? 26 : 45) + y * (height - 60),
      r: 11,
    }));
    separate(discs, labels.length > 5 ? 40 : 90, WIDTH, height);
    const open = discs.map((disc, at) =>
      openSide(
        ties.flatMap(([a, b]) =>
          a === b ? [] : a === at ? bearing(disc, discs[b]) : b === at ? bearing(disc, discs[a]) : [],
        ),
      ),
    );
    const room = new Room(discs, WIDTH, height);
    const edges = types.map((type, at) => {
      const [a, b] = ties[at];
      const turn = ties.slice(0, at).filter(([c, d]) => (c === a && d === b) || (c === b && d === a)).length;
      const fan = Math.ceil(turn / 2) * (-1) ** turn * (a <= b ? 1 : -1);
      const around = labels.length > 1 ? open[a] : -Math.PI / 2;
      const { line, head, middle } =
        a === b
          ? loop(discs[a], around + 1.3 * fan, 13, false)
          : arc(discs[a], discs[b], 0.4 * fan, 1.5, type.directed);
      const [text, used] = [
        shorten(type.type ?? type.name, 16),
        this.#steps.some((step) => step.hop?.type === type),
      ];
      const width = widthOf(text, 11) + 10;
      room.taken.push({ ...middle, width, height: 16 });
      const usable =
        !this.#steps.length || this.#steps.some((step) => type.ends.some((end) => end.label === step.label));
      const control = pressable(
        `Follow ${type.name}`,
        () => usable && this.#change(() => this.#follow(type)),
      );
      return svg(
        "g",
        { class: `way ${used ? "used" : ""}`, ...control, "aria-disabled": !usable },
        svg("path", { class: "line", d: line }),
        svg("path", { class: "head", d: head }),
        svg("rect", { x: middle.x - width / 2, y: middle.y - 8, width, height: 16, rx: 8 }),
        svg("text", { x: middle.x, y: middle.y }, text),
      );
    });
    const nodes = labels.map((label, at) => {
      const [disc, text] = [discs[at], shorten(label.name, 16)];
      // A self-loop has taken the open side.
      const looped = labels.length > 1 && ties.some(([a, b]) => a === at && b === at);
      const side = labels.length > 2 ? open[at] + (looped ? Math.PI : 0) : Math.PI / 2;
      const spot = room.beside(disc, side, widthOf(text, 12, 600), 14) ?? { x: disc.x, y: disc.y + 20 };
      const state =
        this.#active?.label === label
          ? "used active"
          : this.#steps.some((step) => step.label === label)
            ? "used"
            : "";
      return svg(
        "g",
        {
          class: `stop ${state}`,
          ...pressable(`Label ${label.name}`, () => this.#change(() => this.#visit(label))),
        },
        svg("circle", { cx: disc.x, cy: disc.y, r: disc.r }),
        svg("text", { x: spot.x, y: spot.y }, text),
      );
    });
    return svg(
      "svg",
      { class: "schema", viewBox: `0 0 ${WIDTH} ${height}`, role: "group", "aria-label": "Schema" },
      edges,
      nodes,
    );
  }

  /**
   * Takes the steps that hang on it too.
   * @param {Step} step
   */
  #remove(step) {
    this.#steps = this.#steps.filter((other) => other !== step);
    this.#steps.filter((other) => other.hop?.from === step).forEach((other) => this.#remove(other));
  }

  /** @param {Step} step @param {string} variable @param {string} parent */
  #card(step, variable, parent) {
    const { label, hop, groups, measures, filters } = step;
    /** @param {string} text @param {unknown[]} list @param {number} at */
    const removable = (text, list, at) =>
      chip(
        html("span", {}, text),
        iconButton("close", `Remove ${text} of ${variable}`, () => this.#change(() => list.splice(at, 1))),
      );
    const totals = label.columns.filter(isNumber).flatMap((column) =>
      ["avg", "sum", "min", "max"].map((call) => ({
        text: `${call}(${column.name})`,
        act: () => this.#change(() => measures.push([call, column])),
      })),
    );
    const group = adder("Group by", (opener) =>
      menu(
        opener,
        "Group by",
        columnItems([label], groups, (c) => this.#change(() => groups.push(c))),
      ),
    );
    const total = adder("Measure", (opener) => menu(opener, "Measure", totals));
    const filter = adder("Filter", (opener) => {
      const items = columnItems(hop ? [label, hop.type] : [label], [], (column) =>
        askCondition(opener, column, (condition) => this.#change(() => filters.push(condition))),
      );
      menu(opener, "Filter", items);
    });
    for (const one of [group, total, filter]) one.dataset.key += variable;
    const circular = hop?.from.label === label;
    const arrow = hop && (!hop.type.directed ? "–" : hop.forward ? "→" : "←");
    return html(
      "li",
      { "aria-label": `Step ${variable}`, "aria-current": step === this.#active && "step" },
      html(
        "div",
        { class: "row" },
        hop && html("small", {}, `${parent} ${arrow} ${hop.type.name} ${arrow}`),
        button(variable, () => this.#change(() => (this.#active = step)), {
          class: "text",
          title: "Go on from here",
        }),
        iconButton("close", `Remove ${variable}`, () => this.#change(() => this.#remove(step))),
      ),
      html(
        "div",
        { class: "row" },
        groups.map((column, at) => removable(column.name, groups, at)),
        measures.map(([call, column], at) => removable(`${call}(${column.name})`, measures, at)),
        filters.map((condition, at) => removable(describe(condition), filters, at)),
        group,
        totals.length > 0 && total,
        filter,
        hop && circular && checkbox("Repeat", hop.repeats, (on) => this.#change(() => (hop.repeats = on))),
        hop &&
          circular &&
          hop.type.directed &&
          checkbox("Backwards", !hop.forward, (on) => this.#change(() => (hop.forward = !on))),
      ),
    );
  }

  #draw() {
    const steps = this.#steps;
    const written = steps.length ? FORMS[this.#form](steps, this.schema) : undefined;
    const cards = bind(steps).nodes.map(({ variable, parent }, at) =>
      this.#card(steps[at], variable, parent),
    );
    const hint = steps.length ? "Click an edge type to go on." : "Click a label to start a pattern.";
    /** @type {Record<string, string>} */
    const meanings = {
      SQL: "A join follows an undirected edge only the way that it was stored.",
      "CC-partition": "Counts the vertices that agree on the column.",
      "PC-partition": "Counts the first vertices of the path for each last one. Columns play no part.",
      "Path partition": "Groups paths by their last vertex, and counts their distinct first ones.",
    };
    refill(
      this.element,
      html("p", { class: "hint" }, hint),
      this.#diagram(),
      html("ol", {}, cards),
      select(
        "Write as",
        Object.keys(FORMS).map((form) => [form, form]),
        this.#form,
        (form) => this.#change(() => (this.#form = form)),
      ),
      written && "reason" in written
        ? html("p", { class: "problem", role: "alert" }, written.reason)
        : meanings[this.#form] && html("p", { class: "hint" }, meanings[this.#form]),
    );
    return written;
  }
}
