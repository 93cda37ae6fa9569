// A query's rows, with a graph, a line or bars beside them where they have the shape for that.

import { barChart, lineChart } from "./chart.js";
import { details, titleOf } from "./details.js";
import { fill, html, refill, segments, select } from "./dom.js";
import { amount, counted, numberOf, textOf } from "./format.js";
import { GraphView } from "./graph.js";
import { colourKey, legend } from "./legend.js";
import { keyOf, paint, plain, usedBy } from "./palette.js";
import { popup } from "./popup.js";
import { account, foremost, heaviest } from "./prune.js";
import { read, tupleOf } from "./reading.js";
import { heavierFirst } from "./scene.js";
import { plainFields, table } from "./table.js";
import { START } from "./walk.js";

/** @import { Row, Rows } from "./api.js" */
/** @import { Part } from "./legend.js" */
/** @import { Reading } from "./reading.js" */
/** @import { Group, Scene } from "./scene.js" */
/** @import { Column, Schema, Table } from "./schema.js" */

/** The parameters of the address that change only the picture. */
export const LOOKS = ["show", "plot"];
const [MOST_GROUPS, MOST_LINES, MOST_BARS] = [40, 8, 60];
/** @type {Record<string, string>} */
const FORMS = { graph: "Graph", line: "Line", bars: "Bars", table: "Table only" };

/** @param {Row} row @param {string[]} columns */
const nameOf = (row, columns) => columns.map((column) => textOf(row[column]) ?? "NULL").join(" · ");

/**
 * A result has no tables, so each kind of end stands in for a label.
 * @param {string} name
 * @returns {Table}
 */
function standIn(name) {
  const lists = {
    columns: [],
    flat: [],
    titles: [],
    dimensions: [],
    hierarchies: [],
    measures: [],
    ends: [],
  };
  return { ...lists, name, rows: 0, id: undefined, directed: true, type: null };
}

/** @param {Row[]} rows @param {Reading} reading */
function sceneOf(rows, { keys, ends, alike, measures, measure }) {
  const [first, second] = ends.map(standIn);
  const type = { ...standIn("row"), ends: [first, second].map((label) => ({ label, column: label.name })) };
  /** @type {Column[]} */
  const others = keys
    .filter((key) => !ends.includes(key))
    .map((name) => ({ table: type, name, key: name, type: "Utf8" }));
  /** @type {Map<string, Group>} */
  const groups = new Map();
  /** @param {Row} row @param {number} end */
  const groupOf = (row, end) => {
    const table = end && !alike ? second : first;
    const key = table.name + tupleOf(row, [ends[end]]);
    const name = nameOf(row, [ends[end]]);
    const group = groups.get(key) ?? {
      key,
      table,
      side: "is",
      values: [],
      name,
      caption: "",
      measures: {},
      count: 0,
      size: 0,
    };
    group.measures.rows = group.size = ++group.count;
    groups.set(key, group);
    return group;
  };
  const links = rows.map((row) => {
    const weight = numberOf(row[measure]);
    return {
      ...{ source: groupOf(row, 0), target: groupOf(row, 1), table: type, directed: alike },
      values: others.map((column) => /** @type {[Column, unknown]} */ ([column, row[column.name]])),
      measures: Object.fromEntries(measures.map((name) => [name, row[name]])),
      ...{ weight, count: Math.abs(weight ?? 0), volume: Math.abs(weight ?? 0) },
    };
  });
  /** @type {Scene} */
  const scene = { groups: [...groups.values()], links: links.sort(heavierFirst), subject: "" };
  return { scene, others };
}

export class ResultView {
  #tools = html("div", { class: "row" });
  #plot = html("div", { class: "plot" });
  #legend = html("div", { class: "legend-box" });
  #hint = html("p", { class: "hint" });
  #drawing = html("div", { class: "drawing" }, this.#plot, this.#legend, this.#hint);
  #beside = html("div", { class: "beside" });
  element = html("div", { class: "result" }, this.#tools, this.#beside);
  #graph = new GraphView({
    open: (item, opener, at) => popup({ opener, at }, titleOf(item), ...details(item)),
    drill: () => {},
  });
  /** @type {Rows | undefined} */
  #answer;
  #draw = () => {};
  /** What the picture leaves out. */
  note = "";

  /** @param {(looks: string[][]) => void} change */
  constructor(change) {
    this.change = change;
    addEventListener("resize", () => this.element.isConnected && this.#draw());
  }

  /** @param {Schema} schema @param {Rows} answer @param {URLSearchParams} parameters */
  show(schema, answer, parameters) {
    const { rows, columns } = answer;
    if (answer !== this.#answer)
      fill(this.#beside, this.#drawing, table("Result", plainFields(columns), rows));
    this.#answer = answer;
    const reading = read(schema, answer, parameters.get("plot"));
    const { measure, measures } = reading;
    const forms = [...new Set([...reading.forms, "table"])];
    const form = forms.find((form) => form === parameters.get("show")) ?? forms[0];
    /** @param {string} show @param {string} plot */
    const change = (show, plot) =>
      this.change([
        ["show", show],
        ["plot", plot],
      ]);
    refill(
      this.#tools,
      forms.length > 1 &&
        segments(
          "Draw as",
          Object.entries(FORMS).filter(([one]) => forms.includes(one)),
          form,
          (form) => change(form, measure),
        ),
      form !== "table" &&
        measures.length > 1 &&
        select(
          "Measure",
          measures.map((name) => [name, name]),
          measure,
          (measure) => change(form, measure),
        ),
    );
    this.#drawing.hidden = form === "table";
    this.#draw = () => {
      for (const part of [this.#plot, this.#legend, this.#hint]) fill(part);
      // The legend and the note take their lines from the picture's room.
      for (
        let [height, round] = [-1, 0];
        form !== "table" && height !== this.#plot.clientHeight && round < 2;
        round++
      ) {
        height = this.#plot.clientHeight;
        const parts =
          form === "graph"
            ? this.#links(rows, reading)
            : form === "line"
              ? this.#lines(rows, reading)
              : this.#bars(rows, reading);
        fill(
          this.#legend,
          parts.some((part) => part.entries.length) && legend(parts, this.#plot.clientWidth),
        );
        fill(this.#hint, this.note);
      }
    };
    this.#draw();
  }

  /** @param {Row[]} rows @param {Reading} reading @returns {Part[]} */
  #links(rows, reading) {
    const { scene, others } = sceneOf(rows, reading);
    const some = foremost(scene, MOST_GROUPS, "");
    const drawn = heaviest(some, 3 * MOST_GROUPS);
    const place = { ...START, by: others, size: "rows", weight: reading.measure };
    const { groups, links } = paint(place, some);
    this.note = drawn.links.length < rows.length ? account(scene, drawn, "") : "";
    fill(this.#plot, this.#graph.element);
    return this.#graph.show(place, drawn, some, {
      groups: usedBy(groups, drawn.groups),
      links: usedBy(links, drawn.links),
    });
  }

  /** @param {Row[]} rows @param {Reading} reading @returns {Part[]} */
  #lines(rows, { keys, time = "", measure }) {
    const others = keys.filter((key) => key !== time);
    const dated = rows.filter((row) => row[time] !== null);
    /** @param {Row[]} some */
    const size = (some) => some.reduce((sum, row) => sum + Math.abs(numberOf(row[measure]) ?? 0), 0);
    const all = [...Map.groupBy(dated, (row) => tupleOf(row, others)).values()].sort(
      (a, b) => size(b) - size(a),
    );
    const kept = all.slice(0, MOST_LINES);
    const key = others.length ? keyOf(others.join(" · "), kept, ([row]) => nameOf(row, others)) : plain("c0");
    const series = kept.map((some) => ({
      name: nameOf(some[0], others) || measure,
      colour: key.of(some),
      points: some.map((row) => /** @type {[unknown, unknown]} */ ([row[time], row[measure]])),
    }));
    const notes = [
      kept.length < all.length && `Showing the ${kept.length} largest of ${counted(all.length, "line")}.`,
      dated.length < rows.length &&
        `${counted(rows.length - dated.length, "row has", "rows have")} no ${time}.`,
    ];
    this.note = notes.filter(Boolean).join(" ");
    fill(
      this.#plot,
      lineChart(
        { title: `${measure} by ${time}`, series, missing: null },
        this.#plot.getBoundingClientRect(),
      ),
    );
    return [colourKey(key, "line")];
  }

  /** @param {Row[]} rows @param {Reading} reading @returns {Part[]} */
  #bars(rows, { keys, measure }) {
    const bars = rows
      .slice(0, MOST_BARS)
      .map((row) => ({ name: nameOf(row, keys), value: row[measure], colour: "c0" }));
    this.note =
      bars.length < rows.length
        ? `Showing the first ${amount(bars.length)} of ${counted(rows.length, "row")}. ORDER BY chooses them.`
        : "";
    fill(this.#plot, barChart(`${measure} by ${keys.join(", ")}`, bars, this.#plot.offsetWidth - 16));
    return [];
  }
}
