// The page for walking the cube: from the address to a request, and from its answer to a picture.
//
// A change of looks alone, such as the measure or graph to matrix, draws the last answer again.

import { go } from "./address.js";
import { failed, provenance } from "./answer.js";
import * as api from "./api.js";
import { openCard } from "./details.js";
import { button, fill, html, notice, refill, segments, set } from "./dom.js";
import { copyItems, pictureItems, saveCsv, saveJson } from "./download.js";
import { counted } from "./format.js";
import { GraphView } from "./graph.js";
import { legend } from "./legend.js";
import { matrix } from "./matrix.js";
import { paint } from "./palette.js";
import { panel } from "./panel.js";
import { menu } from "./popup.js";
import { account, fullName, heaviest, largest, sceneOf } from "./scene.js";
import { Schema } from "./schema.js";
import { measure, table } from "./table.js";
import { Stepper } from "./values.js";
import * as walk from "./walk.js";

/** @import { Actions } from "./details.js" */
/** @import { App } from "./main.js" */
/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Field } from "./table.js" */
/** @import { Place } from "./walk.js" */
/** @typedef {api.NodeLink & api.Receipt} Answer */

const MOST_GROUPS = 300;
const NARROW = matchMedia("(max-width: 760px)");

/** @param {Place} place */
function topOf({ top, show, across }) {
  const suited = across.length || show === "matrix" || NARROW.matches ? 30 : 60;
  return Math.min(MOST_GROUPS, Math.max(2, Math.floor(Number(top)) || suited));
}

/** @param {Schema} schema @param {Place} place */
function titleOf(schema, place) {
  const labels = walk.tablesOf(schema, place).filter((one) => !one.ends.length);
  const subject =
    labels.length > 3 ? counted(labels.length, "label") : labels.map((label) => label.name).join(", ");
  const [by, across] = [place.by, place.across].map((columns) =>
    [...new Set(columns.map((c) => c.name))].join(", "),
  );
  const filters = [...walk.slicesOf(place).map(walk.describe), ...place.where].join(" and ");
  return subject + (by && ` by ${by}`) + (across && ` across ${across}`) + (filters && ` where ${filters}`);
}

/**
 * Every group and link as rows, for the table and for CSV.
 * @param {Scene} scene
 * @param {Actions} actions
 */
function fieldsOf({ groups, links }, actions) {
  /** @template T @param {T[]} rows @param {(row: T) => Group | Link} part @returns {Field<T>[]} */
  const values = (rows, part, prefix = "") =>
    [...new Set(rows.flatMap((row) => part(row).values.map(([column]) => column)))].map((column) => ({
      name: prefix + column.key,
      of: (row) => part(row).values.find(([own]) => own === column)?.[1],
    }));
  /** @param {(Group | Link)[]} rows @returns {Field<Group | Link>[]} */
  const measures = (rows) =>
    [
      ...new Set(
        [...new Set(rows.map((row) => row.table))].flatMap((one) => one.measures.map(({ name }) => name)),
      ),
    ].map((name) => measure(name, (row) => row.measures[name]));
  /** @param {string} name @returns {Field<Group | Link>} */
  const opener = (name) => ({
    name,
    of: (row) => row.table.name,
    show: (row) => {
      const label = "key" in row ? fullName(row) : `${fullName(row.source)} to ${fullName(row.target)}`;
      return button(row.table.name, (shape) => actions.open(row, shape), {
        class: "text",
        "aria-label": `Open ${label}`,
      });
    },
  });
  /** @type {Field<Group>[]} */
  const sides =
    groups[0]?.side === "is"
      ? []
      : [{ name: "side", of: ({ side }) => (side === "src" ? "source" : "target") }];
  /** @type {{ groups: Field<Group>[], links: Field<Link>[] }} */
  const fields = {
    groups: [opener("label"), ...sides, ...values(groups, (group) => group), ...measures(groups)],
    links: [
      opener("type"),
      ...values(links, (link) => link.source, "src_"),
      ...values(links, (link) => link.target, "dst_"),
      ...values(links, (link) => link),
      ...measures(links),
    ],
  };
  return fields;
}

export class CubePage {
  #controls = html("div", { class: "controls" });
  #panel = html(
    "details",
    { class: "panel", open: !NARROW.matches },
    html("summary", {}, "Dimensions and slices"),
    this.#controls,
  );
  #title = html("h1");
  #tools = html("div", { class: "row" });
  #stage = html("div", { class: "stage", tabindex: -1 });
  #legend = html("div", { class: "legend-box" });
  #footer = html("footer");
  #stepper = new Stepper((place, replace) => go(walk.addressOf(place), replace));
  #latest = new api.Latest();
  #place = walk.START;
  /** The answers behind the picture, by their requests. @type {Map<string, Answer>} */
  #answers = new Map();
  /** @type {{ place: Place, answer: Answer, whole: Answer, all: Scene } | undefined} */
  #shown;
  #note = "";
  #move = (/** @type {Place} */ place) => go(walk.addressOf(place));
  /** @type {Actions} */
  #actions = {
    open: (item, shape, at) => openCard(this.#shown?.place ?? this.#place, item, shape, this.#move, at),
    drill: (group) => {
      const place = this.#shown?.place ?? this.#place;
      const [column] = walk.drills(place, group);
      if (column) this.#move(walk.drilled(place, group, column));
    },
  };
  #graph = new GraphView(this.#actions);

  /** @param {App} app */
  constructor(app) {
    this.app = app;
    const bar = html("div", { class: "bar" }, this.#title, this.#tools);
    const work = html(
      "div",
      { class: "work" },
      bar,
      this.#stepper.element,
      this.#stage,
      this.#legend,
      this.#footer,
    );
    this.element = html("div", { class: "split cube" }, this.#panel, work);
    NARROW.addEventListener("change", () => (this.#panel.open = !NARROW.matches));
    addEventListener(
      "resize",
      () => this.element.isConnected && this.#shown?.place.show !== "table" && this.#draw(),
    );
  }

  hide() {
    this.#latest.next();
    this.#stepper.pause();
    this.#answers.clear();
  }

  /** @param {URLSearchParams} parameters */
  async show(parameters) {
    const signal = this.#latest.next();
    set(this.#stage, { "aria-busy": true });
    if (!this.#shown) this.#replace(notice("loading", "Loading…"));
    try {
      if (!parameters.size) return await this.#open(signal);
      const place = this.#settle(walk.read(this.app.schema, parameters));
      // Steps are laid out like the graph of all of them, so that groups keep their spots.
      const keys = [place, { ...place, at: undefined }].map((one) => JSON.stringify(walk.requestOf(one)));
      const asked = [...new Set(keys)].map(
        (key) => this.#answers.get(key) ?? api.graph(JSON.parse(key), signal),
      );
      const [answer, whole = answer] = await Promise.all(asked);
      if (signal.aborted) return;
      this.#answers = new Map([
        [keys[1], whole],
        [keys[0], answer],
      ]);
      if (await this.app.follow(answer.graph.version)) return;
      this.#shown = { place, answer, whole, all: sceneOf(this.app.schema, place, answer) };
      this.#draw();
      this.#stepper.drawn();
    } catch (error) {
      if (signal.aborted) return;
      this.#shown = undefined;
      this.#stepper.pause();
      this.#replace(
        failed(
          error,
          () => this.show(parameters),
          button("Start over", () => go("#cube")),
        ),
      );
    }
    set(this.#stage, { "aria-busy": false });
  }

  /** @param {AbortSignal} signal */
  async #open(signal) {
    const { rows } = await api.list("views", "", signal);
    go(walk.addressOf(walk.opening(this.app.schema, /** @type {any} */ (rows))), true);
  }

  /**
   * Shows the controls at once, before the answer is there.
   * @param {Place} asked
   */
  #settle(asked) {
    const { schema } = this.app;
    const offered = Schema.amounts(walk.tablesOf(schema, asked));
    const [size, weight] = [asked.size, asked.weight].map((name) =>
      offered.includes(name) ? name : "count",
    );
    const place = {
      ...asked,
      size,
      weight,
      show: ["matrix", "table"].includes(asked.show) ? asked.show : "graph",
    };
    this.#place = place;
    const title = titleOf(schema, place);
    fill(this.#title, title);
    this.#title.title = title;
    document.title = `${title} · graphcube`;
    refill(this.#controls, panel(schema, place, topOf(place), this.#move));
    /** @type {[string, string][]} */
    const forms = [
      ["graph", "Graph"],
      ["matrix", "Matrix"],
      ["table", "Table"],
    ];
    refill(
      this.#tools,
      segments("Show as", forms, place.show, (show) => this.#move({ ...place, show })),
      button("Export", (opener) => this.#export(opener), { "aria-haspopup": "dialog" }),
    );
    this.#stepper.show(place, schema.version);
    return place;
  }

  /** @param {Element} content */
  #replace(content) {
    const focused = this.#stage.contains(document.activeElement);
    fill(this.#stage, content);
    fill(this.#legend);
    if (!this.#shown) fill(this.#footer);
    if (focused) this.#stage.focus();
  }

  #draw() {
    if (!this.#shown) return;
    const { place, answer, whole, all } = this.#shown;
    const top = topOf(place);
    const some = place.show === "table" ? all : largest(all, top);
    const drawn = place.show === "graph" ? heaviest(some, Math.max(120, 4 * some.groups.length)) : some;
    this.#note = account(all, drawn);
    const about = provenance(answer.graph.version, answer.graph.routes, answer.milliseconds);
    fill(this.#footer, html("p", { role: "status" }, this.#note), about);
    if (!all.groups.length) {
      const filtered = walk.requestOf(place).where.length > 0;
      const clear = button("Remove the slices", () =>
        this.#move({ ...place, slices: [], where: [], at: undefined }),
      );
      const reason = filtered ? "No vertex passes these slices." : "These labels have no vertices.";
      return this.#replace(notice("empty", "Nothing here", reason, filtered && clear));
    }
    if (place.show === "table") return this.#replace(this.#tables(all));
    if (place.show === "matrix" && !some.links.length) {
      return this.#replace(notice("empty", "No edges", "No edge joins the groups that are shown."));
    }
    const basis = whole === answer ? some : largest(sceneOf(this.app.schema, place, whole), top);
    const colours = paint(place, basis);
    const picture = () => {
      if (place.show === "graph") {
        if (!this.#graph.element.isConnected) fill(this.#stage, this.#graph.element);
        return this.#graph.show(place, drawn, basis, colours);
      }
      const { picture, parts } = matrix(
        place,
        some,
        colours.groups,
        this.#actions,
        this.#stage.getBoundingClientRect(),
      );
      const focused = this.#stage.contains(document.activeElement);
      fill(this.#stage, html("div", { class: "scroll centred" }, picture));
      if (focused) /** @type {SVGElement | null} */ (picture.querySelector("[tabindex='0']"))?.focus();
      return parts;
    };
    // The legend takes its lines from the picture's room, and the picture says what goes into the legend.
    for (let [height, round] = [-1, 0]; height !== this.#stage.clientHeight && round < 2; round++) {
      height = this.#stage.clientHeight;
      fill(this.#legend, legend(picture(), this.#stage.clientWidth - 32));
    }
  }

  /** @param {Scene} all */
  #tables(all) {
    const fields = fieldsOf(all, this.#actions);
    const links = all.links.length ? table("Links", fields.links, all.links) : notice("empty", "No edges");
    return html(
      "div",
      { class: "tables" },
      html("section", {}, html("h2", {}, "Groups"), table("Groups", fields.groups, all.groups)),
      html("section", {}, html("h2", {}, "Links"), links),
    );
  }

  /** @param {HTMLElement} opener */
  #export(opener) {
    const place = this.#shown?.place ?? this.#place;
    const items = copyItems(
      opener,
      walk.commandOf(place),
      "api/graph",
      walk.requestOf(place),
      api.hasToken(),
    );
    if (this.#shown) {
      const { answer, all } = this.#shown;
      const name = [this.app.schema.name, ...place.by.map((column) => column.name)].join("-");
      const pictures = () =>
        /** @type {SVGSVGElement[]} */ ([...this.element.querySelectorAll(".graph, .matrix, .legend")]);
      const note = `${this.#note} Version ${answer.graph.version}.`;
      const [heading, fields] = ["Download", () => fieldsOf(all, this.#actions)];
      items.unshift(
        ...(pictures().length ? pictureItems(name, titleOf(this.app.schema, place), pictures, note) : []),
        { heading, text: "Groups as CSV", act: () => saveCsv(`${name}-groups`, fields().groups, all.groups) },
        { heading, text: "Links as CSV", act: () => saveCsv(`${name}-links`, fields().links, all.links) },
        { heading, text: "Node-link JSON", act: () => saveJson(name, answer.text) },
      );
    }
    menu(opener, "Export", items);
  }
}
