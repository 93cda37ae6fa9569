// The page for queries. Running one puts it into the address, and the address runs it.

import { address, go, here } from "./address.js";
import { failed, provenance } from "./answer.js";
import * as api from "./api.js";
import { Builder } from "./builder.js";
import { button, checkbox, fill, html, notice, refill, section, segments, set } from "./dom.js";
import { copyItems, pictureItems, saveCsv, saveJson } from "./download.js";
import { Editor } from "./editor.js";
import { examples } from "./examples.js";
import { amount, counted, name } from "./format.js";
import { entries, menu } from "./popup.js";
import { LOOKS, ResultView } from "./result.js";
import { plainFields } from "./table.js";

/** @import { Example } from "./examples.js" */
/** @import { App } from "./main.js" */
/** @import { Schema, Table } from "./schema.js" */

/** @param {URLSearchParams} parameters */
const withoutLooks = (parameters) => [...parameters].filter(([key]) => !LOOKS.includes(key));

/**
 * Each table with its columns, as SQL sees them. A click puts a name into the query.
 * @param {Schema} schema
 * @param {(text: string) => void} insert
 */
function columnList(schema, insert) {
  /** @param {Table} table */
  const list = (table) => {
    const [from, to] = table.ends.map((end) => end.label.name);
    const roles = new Map(
      [
        ...table.ends.flatMap((end, at) =>
          end.label.dimensions.map((c) => `${["src", "dst"][at]}_${c.name}`),
        ),
        ...table.dimensions.map((column) => column.name),
      ].map((column) => [column, "dimension · "]),
    );
    if (table.id) roles.set(table.id.name, "id · ");
    const items = table.flat.map((column) => ({
      text: column.name,
      note: (roles.get(column.name) ?? "") + column.type.replace(/^(Large)?Utf8(View)?$/, "Text"),
      act: () => insert(name(column.name)),
    }));
    const kind = from ? `${from} ${table.directed ? "→" : "–"} ${to}` : "label";
    return html(
      "details",
      { open: schema.tables.length <= 2 },
      html(
        "summary",
        {},
        html("strong", {}, table.name),
        " ",
        html("small", {}, `${kind} · ${counted(table.rows, "row")}`),
      ),
      entries(items),
    );
  };
  return [
    html("p", { class: "hint" }, "Click a column to write its name. Views hold the dimensions."),
    ...schema.tables.map(list),
  ];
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
  #view = new ResultView((looks) => go(address("query", [...withoutLooks(here().parameters), ...looks])));
  /** The address of that answer, without the looks of its picture. */
  #answered = "";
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
      html("summary", {}, "Examples, builder and columns"),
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
    this.#answer = undefined;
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
          ["Columns", "Columns"],
        ],
        this.#helper,
        choose,
      ),
      this.#helper === "Builder"
        ? this.#builder.element
        : this.#helper === "Columns"
          ? columnList(schema, (text) => this.#editor.insert(text))
          : lists,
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
    const asked = JSON.stringify(withoutLooks(parameters));
    if (this.#answer && asked === this.#answered)
      return this.#view.show(this.app.schema, this.#answer, parameters);
    if (returning) return;
    this.#answered = asked;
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
      else this.#present(await api.query(request, signal), parameters);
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

  /** @param {api.Rows & api.Receipt} answer @param {URLSearchParams} parameters */
  #present(answer, parameters) {
    this.#answer = answer;
    const { rows, version, milliseconds, cut } = answer;
    const count = cut
      ? `The first ${counted(rows.length, "row")}. The command gives them all.`
      : `${counted(rows.length, "row")}.`;
    this.#done(
      rows.length ? this.#view.element : notice("empty", "No rows", "The query ran, and nothing matched."),
      html("p", { role: "status" }, count),
      provenance(version, [answer], milliseconds),
    );
    this.#view.show(this.app.schema, answer, parameters);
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
      const pictures = () =>
        /** @type {SVGSVGElement[]} */ ([...this.#result.querySelectorAll(".graph, .chart, .legend")]);
      items.unshift(
        ...(pictures().length
          ? pictureItems(
              name,
              this.app.schema.name,
              pictures,
              `${this.#view.note} Version ${answer.version}.`,
            )
          : []),
        { heading, text: "Rows as CSV", act: () => saveCsv(name, plainFields(answer.columns), answer.rows) },
        { heading, text: "Rows as JSON", act: () => saveJson(name, JSON.stringify(answer.rows)) },
      );
    }
    menu(opener, "Export", items);
  }
}
