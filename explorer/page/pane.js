// The pane below the picture, about the group or link that is picked out: its rows, or its course over time.

import { failed, provenance } from "./answer.js";
import * as api from "./api.js";
import { lineChart } from "./chart.js";
import { measuresOf, titleOf } from "./details.js";
import { button, fill, html, iconButton, notice, refill, segments, select, set } from "./dom.js";
import { saveCsv } from "./download.js";
import { amount, counted, numberOf } from "./format.js";
import { colourKey, legend } from "./legend.js";
import { valueName } from "./scene.js";
import { Schema, adds, isNumber, isTime } from "./schema.js";
import { plainFields, table } from "./table.js";
import { UNITS, follow, hasUnits, selectorOf, timesOf } from "./trend.js";
import { CLOSED, requestOf } from "./walk.js";

/** @import { Actions } from "./details.js" */
/** @import { Child } from "./dom.js" */
/** @import { Group, Link } from "./scene.js" */
/** @import { Time } from "./trend.js" */
/** @import { Place } from "./walk.js" */

const MOST_ROWS = 1000;

/** @param {string[]} names @returns {[string, string][]} */
const options = (names) => names.map((name) => [name, name]);

export class Pane {
  #head = html("div", { class: "bar" });
  #tools = html("div", { class: "row" });
  #body = html("div", { class: "body" });
  #content = html("div", { class: "content" }, this.#tools, this.#body);
  element = html(
    "section",
    { class: "pane", "aria-label": "Picked out", hidden: true },
    this.#head,
    this.#content,
  );
  #latest = new api.Latest();
  /** The last answer, so that a change of looks asks for nothing. @type {{ key: string, answer: any } | undefined} */
  #kept;

  /** @param {(place: Place) => void} move @param {Actions} actions */
  constructor(move, actions) {
    this.move = move;
    this.actions = actions;
  }

  hide() {
    this.#latest.next();
    this.element.hidden = true;
    this.#kept = undefined;
  }

  /**
   * Takes its room at once, and fills it when the answer is there.
   * @param {Schema} schema
   * @param {Place} place
   * @param {Group | Link} item
   */
  async show(schema, place, item) {
    const signal = this.#latest.next();
    const times = timesOf(schema, place, item);
    const time = place.pane === "time" && (times.find(({ key }) => key === place.over) ?? times[0]);
    /** @type {[string, string][]} */
    const tabs = [["rows", "Rows"]];
    if (times.length) tabs.push(["time", "Over time"]);
    const kind = "key" in item ? [] : item.values.map(valueName);
    const facts = [...kind, ...measuresOf(item).map((fact) => fact.join(" "))];
    refill(
      this.#head,
      html("h1", {}, titleOf(item), " ", html("small", {}, [item.table.name, ...facts].join(" · "))),
      html(
        "div",
        { class: "row" },
        segments("Look into", tabs, place.pane, (pane) => this.move({ ...place, pane })),
        button("More", (opener) => this.actions.open(item, opener), { "aria-haspopup": "dialog" }),
        iconButton("close", "Close", () => this.move({ ...place, ...CLOSED })),
      ),
    );
    this.element.hidden = false;
    this.#content.hidden = !time && place.pane !== "rows";
    if (this.#content.hidden) return;
    /** @template T @param {unknown} request @param {() => Promise<T>} ask @returns {Promise<T>} */
    const once = async (request, ask) => {
      const key = JSON.stringify([schema.version, request]);
      if (this.#kept?.key !== key) {
        set(this.element, { "aria-busy": true });
        fill(this.#body, notice("loading", "Loading…"));
        const answer = await ask();
        signal.throwIfAborted();
        this.#kept = { key, answer };
      }
      return this.#kept.answer;
    };
    try {
      if (time) {
        const asked = [requestOf({ ...place, at: undefined }), time.key, time.lines, place.every];
        this.#course(place, times, time, await once(asked, () => follow(place, time, signal)));
      } else {
        const largest = place.largest || undefined;
        const request = { ...selectorOf(item), graph: requestOf(place, false), largest, limit: MOST_ROWS };
        this.#rows(place, item, await once(request, () => api.members(request, signal)));
      }
    } catch (error) {
      if (signal.aborted) return;
      fill(this.#tools);
      fill(
        this.#body,
        failed(error, () => this.show(schema, place, item)),
      );
    }
    set(this.element, { "aria-busy": false });
  }

  /** @param {Place} place @param {Group | Link} item @param {api.Rows & api.Receipt} answer */
  #rows(place, item, answer) {
    const { rows, version, milliseconds, cut } = answer;
    const fields = plainFields(answer.columns);
    const partial = cut || (rows.length === MOST_ROWS && item.count > MOST_ROWS);
    const sortable = item.table.columns.filter((column) => isNumber(column) || isTime(column));
    const count = partial
      ? `${amount(rows.length)} of ${counted(item.count, "row")}.`
      : `${counted(rows.length, "row")}.`;
    refill(
      this.#tools,
      html("p", { role: "status" }, count),
      // Sorting the table would only sort those that came.
      (partial || place.largest) &&
        select(
          "Take",
          [
            ["", "any"],
            ...sortable.map(({ name }) => /** @type {[string, string]} */ ([name, `largest ${name}`])),
          ],
          place.largest,
          (largest) => this.move({ ...place, largest }),
        ),
      rows.length > 0 && button("Save as CSV", () => saveCsv(`${item.table.name}-rows`, fields, rows)),
      provenance(version, [answer], milliseconds),
    );
    fill(this.#body, rows.length ? table("Rows", fields, rows) : notice("empty", "No rows"));
  }

  /**
   * @param {Place} place
   * @param {Time[]} times
   * @param {Time} time
   * @param {Awaited<ReturnType<typeof follow>>} course
   */
  #course(place, times, time, { answers, every, step }) {
    const offered = Schema.amounts([time.table]);
    const usual = time.table.ends.length ? place.weight : place.size;
    const plot = [place.plot, usual].find((name) => offered.includes(name)) ?? "count";
    const series = answers.map(({ rows, columns: [when] }, at) => ({
      name: time.lines[at][0],
      colour: `c${at}`,
      points: rows.flatMap((row) =>
        row[when] === null ? [] : [/** @type {[unknown, unknown]} */ ([row[when], row[plot]])],
      ),
    }));
    const undated = answers.flatMap(({ rows, columns: [when] }) => rows.filter((row) => row[when] === null));
    const lost = undated.reduce((sum, row) => sum + (numberOf(row.count) ?? 0), 0);
    const entries = series.map(({ name, colour }) => /** @type {[string, string]} */ ([name, colour]));
    /** @type {Child[]} */
    const tools = [
      select("Measure", options(offered), plot, (plot) => this.move({ ...place, plot })),
      select("Over", options(times.map(({ key }) => key)), time.key, (over) => this.move({ ...place, over })),
      hasUnits(time.column) &&
        select("Every", [["", "automatic"], ...options(Object.keys(UNITS))], place.every, (every) =>
          this.move({ ...place, every }),
        ),
      series.length > 1 && legend([colourKey({ title: "", entries, of: () => "" }, "line")], 190),
      lost > 0 && html("p", {}, `${counted(lost, "row has", "rows have")} no ${time.name}.`),
      provenance(answers[0].version, answers, Math.max(...answers.map((answer) => answer.milliseconds))),
    ];
    refill(this.#tools, tools);
    if (!series.some(({ points }) => points.length)) return fill(this.#body, notice("empty", "No times"));
    const title = `${plot} of ${time.table.name} by ${every ? `${every} of ` : ""}${time.name}`;
    const missing = adds(time.table, plot) ? 0 : null;
    fill(this.#body, lineChart({ title, series, missing, step }, this.#body.getBoundingClientRect()));
  }
}
