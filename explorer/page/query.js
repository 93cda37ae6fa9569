// The page for queries. Running one puts it into the address, and the address runs it.

import { address, go } from "./address.js";
import { failed, provenance } from "./answer.js";
import * as api from "./api.js";
import { Builder } from "./builder.js";
import { button, checkbox, fill, html, notice, refill, section, segments, set } from "./dom.js";
import { copyItems, saveCsv, saveJson } from "./download.js";
import { Editor } from "./editor.js";
import { examples } from "./examples.js";
import { amount, counted } from "./format.js";
import { entries, menu } from "./popup.js";
import { table } from "./table.js";

/** @import { Example } from "./examples.js" */
/** @import { App } from "./main.js" */
/** @import { Field } from "./table.js" */

/**
 * As the command's table does, this rounds floats to ten digits.
 * @param {api.Rows} answer
 * @returns {Field<api.Row>[]}
 */
function fieldsOf({ columns }) {
  /** @param {unknown} value */
  const rounded = (value) =>
    typeof value === "number" && !Number.isInteger(value) && Math.abs(value) < 1e7
      ? String(Number(value.toPrecision(10)))
      : null;
  return columns.map((name) => ({ name, of: (row) => row[name], show: (row) => rounded(row[name]) }));
}

export class QueryPage {
  #editor = new Editor(() => this.#submit(false));
  #side = html("div", { class: "controls" });
  #problem = html("pre", { class: "problem", role: "alert", hidden: true });
  #result = html("div", { class: "stage" });
  #footer = html("footer");
  #latest = new api.Latest();
  #baseOnly = checkbox("Base tables only", false, () => {});
  #cancel = button("Cancel", () => this.#stop("Cancelled"), { hidden: true });
  #helper = "Examples";
  /** @type {Builder | undefined} */
  #builder;
  /** @type {(api.Rows & api.Receipt) | undefined} */
  #answer;
  #shown = "";
  /** What was shown when the page was left. Coming back to that keeps its answer, and any edits. */
  #left = "";

  /** @param {App} app */
  constructor(app) {
    this.app = app;
    const tools = html(
      "div",
      { class: "row tools" },
      button("Run", () => this.#submit(false), {
        class: "primary",
        title: "Ctrl+Enter",
        "aria-keyshortcuts": "Control+Enter",
      }),
      button("Explain", () => this.#submit(true)),
      this.#cancel,
      this.#baseOnly,
      button("Export", (opener) => this.#export(opener), { class: "last", "aria-haspopup": "dialog" }),
    );
    const work = html(
      "div",
      { class: "work" },
      this.#editor.element,
      this.#problem,
      tools,
      this.#result,
      this.#footer,
    );
    const side = html(
      "details",
      { class: "panel", open: true },
      html("summary", {}, "Examples and builder"),
      this.#side,
    );
    this.element = html("div", { class: "split query" }, side, work);
  }

  get #box() {
    return /** @type {HTMLInputElement} */ (this.#baseOnly.control);
  }

  /** @param {boolean} explain */
  #submit(explain) {
    if (!this.#editor.text.trim()) return this.#editor.field.focus();
    const flags = [explain && "explain", this.#box.checked && "no_views"].flatMap((flag) =>
      flag ? [[flag, "1"]] : [],
    );
    go(address("query", [["q", this.#editor.text], ...flags]));
  }

  #showHelper() {
    const { schema } = this.app;
    if (this.#builder?.schema !== schema)
      this.#builder = new Builder(schema, (text) => (this.#editor.text = text));
    /** @param {Example} example */
    const item = ({ title, text }) => ({
      text: title,
      act: () => {
        this.#editor.text = text;
        this.#submit(false);
        this.#editor.field.focus();
      },
    });
    const languages = [...Map.groupBy(examples(schema), (example) => example.language)];
    const lists = languages.map(([language, some]) => section(language, entries(some.map(item))));
    const choose = (/** @type {string} */ helper) => {
      this.#helper = helper;
      this.#showHelper();
    };
    refill(
      this.#side,
      segments(
        "Help",
        [
          ["Examples", "Examples"],
          ["Builder", "Builder"],
        ],
        this.#helper,
        choose,
      ),
      this.#helper === "Builder" ? this.#builder.element : lists,
    );
  }

  /** @param {string} title @param {string} [detail] */
  #stop(title, detail) {
    this.#latest.next();
    this.#done(notice("empty", title, detail));
  }

  /** @param {Element} content @param {Element[]} about */
  #done(content, ...about) {
    if (document.activeElement === this.#cancel) this.#editor.field.focus();
    this.#cancel.hidden = true;
    set(this.#result, { "aria-busy": false });
    fill(this.#result, content);
    fill(this.#footer, about);
  }

  hide() {
    this.#left = this.#cancel.hidden ? this.#shown : "";
    this.#latest.next();
  }

  /** @param {URLSearchParams} parameters */
  async show(parameters) {
    if (this.#builder?.schema !== this.app.schema) this.#showHelper();
    const returning = this.#left === `?${parameters}`;
    [this.#shown, this.#left] = [`?${parameters}`, ""];
    if (returning) return;
    const query = parameters.get("q") ?? "";
    [this.#editor.text, this.#box.checked] = [query, parameters.has("no_views")];
    [this.#answer, this.#problem.hidden] = [undefined, true];
    if (!query)
      return this.#stop(
        "Nothing has run yet",
        "Write a query, pick an example, or build one from the schema. Ctrl+Enter runs it.",
      );
    const [signal, request] = [this.#latest.next(), { query, no_views: this.#box.checked }];
    this.#done(notice("loading", "Running…"));
    this.#cancel.hidden = false;
    set(this.#result, { "aria-busy": true });
    try {
      if (parameters.has("explain"))
        this.#explained(await api.call("api/query", { ...request, explain: true }, signal));
      else this.#answered(await api.query(request, signal));
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof api.Failure) || error.status !== 400)
        return this.#done(failed(error, () => this.show(parameters)));
      this.#done(notice("empty", "No answer", "The query was refused, for the reason above."));
      fill(this.#problem, error.message);
      this.#problem.hidden = false;
      if (this.#editor.text === query) this.#editor.mark(error.message);
    }
  }

  /** @param {api.Rows & api.Receipt} answer */
  #answered(answer) {
    this.#answer = answer;
    const { rows, version, milliseconds, cut } = answer;
    const count = cut
      ? `The first ${counted(rows.length, "row")}. The command gives them all.`
      : `${counted(rows.length, "row")}.`;
    this.#done(
      rows.length
        ? table("Result", fieldsOf(answer), rows)
        : notice("empty", "No rows", "The query ran, and nothing matched."),
      html("p", { role: "status" }, count),
      provenance(version, [answer], milliseconds),
    );
  }

  /**
   * @param {api.Route & { version: number, rows_read: number, reason: string, milliseconds: number }} plan
   */
  #explained(plan) {
    const facts = {
      Route: plan.route,
      Views: plan.views.join(", ") || "none",
      "Rows to read": amount(plan.rows_read),
      Reason: plan.reason,
    };
    this.#done(
      html(
        "dl",
        { class: "explained" },
        Object.entries(facts).flatMap(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]),
      ),
      html("p", { role: "status" }, "Planned, and not run."),
      provenance(plan.version, [plan], plan.milliseconds),
    );
  }

  /** @param {HTMLElement} opener */
  #export(opener) {
    const [query, no_views, answer] = [this.#editor.text, this.#box.checked, this.#answer];
    // After `--`, a query that starts with a comment is no flag.
    const flags = [...(no_views ? ["--no-views"] : []), ...(query.startsWith("-") ? ["--"] : [])];
    const items = copyItems(
      opener,
      ["graphcube", "query", "cube.toml", ...flags, query],
      "api/query",
      { query, no_views },
      api.hasToken(),
    );
    if (answer) {
      const [heading, name] = ["Download", `${this.app.schema.name}-${answer.cut ? "first-rows" : "rows"}`];
      items.unshift(
        { heading, text: "Rows as CSV", act: () => saveCsv(name, fieldsOf(answer), answer.rows) },
        { heading, text: "Rows as JSON", act: () => saveJson(name, JSON.stringify(answer.rows)) },
      );
    }
    menu(opener, "Export", items);
  }
}
