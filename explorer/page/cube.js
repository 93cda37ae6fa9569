// The page for walking the cube: from the address to a request, and from its answer to a picture.
//
// A change of looks alone, such as the measure or graph to matrix, draws the last answer again.

import { go } from "./address.js";
import { failed, provenance } from "./answer.js";
import * as api from "./api.js";
import { changes, paintChanges, summary } from "./change.js";
import { openCard } from "./details.js";
import { button, fill, html, notice, refill, segments, set, toast } from "./dom.js";
import { copyItems, pictureItems, saveCsv, saveJson } from "./download.js";
import { openFinder } from "./find.js";
import { fromNow } from "./format.js";
import { GraphView } from "./graph.js";
import { tabulate } from "./grid.js";
import { headline } from "./headline.js";
import { legend } from "./legend.js";
import { fieldsOf, listing } from "./listing.js";
import { frame, matrix } from "./matrix.js";
import { paint, usedBy } from "./palette.js";
import { Pane } from "./pane.js";
import { panel } from "./panel.js";
import { menu } from "./popup.js";
import { account, foremost, heaviest } from "./prune.js";
import { hubOf, idOf, identity, sceneOf } from "./scene.js";
import { Schema } from "./schema.js";
import { Stepper } from "./values.js";
import * as walk from "./walk.js";

/** @import { Actions } from "./details.js" */
/** @import { App } from "./main.js" */
/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Place } from "./walk.js" */
/** @typedef {api.NodeLink & api.Receipt} Answer */
/**
 * @typedef {object} Shown
 * @property {Place} place
 * @property {Answer} answer The graph, or its difference from an earlier version.
 * @property {Answer} whole The graph of all steps.
 * @property {Scene} all
 * @property {Group | Link | undefined} item The one that is picked out.
 */

const MOST_GROUPS = 300;
/** A matrix takes the first of these numbers of groups whose columns are all in view. */
const MATRIX_SIZES = [30, 25, 20, 16, 12];
const LEAST_MATRIX = 8;
const NARROW = matchMedia("(max-width: 760px)");

/**
 * The number of groups that the address asks for, if any.
 * @param {Place} place
 */
function askedTop({ top }) {
  return Math.floor(Number(top)) ? Math.min(MOST_GROUPS, Math.max(2, Math.floor(Number(top)))) : undefined;
}

/** For each answer, the groups that colours are worked out on. @type {WeakMap<Answer, Scene>} */
const palettes = new WeakMap();

/** @param {Schema} schema @param {Shown} shown */
function coloursOf(schema, { place, whole, all }) {
  if (place.since) return paintChanges(place, all);
  const counts = { ...place, size: "count", weight: "count" };
  const basis = palettes.get(whole) ?? foremost(sceneOf(schema, counts, whole), MOST_GROUPS, "");
  palettes.set(whole, basis);
  return paint(place, basis);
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
  /** @type {Shown | undefined} */
  #shown;
  #note = "";
  /** What was picked out of one graph is no part of another, unless the move picks it. */
  #move = (/** @type {Place} */ place) => {
    const [before, after] = [this.#place, place].map((one) =>
      JSON.stringify([one.by, one.across].flat().map((c) => c.key)),
    );
    const stays = before === after || place.open !== this.#place.open;
    go(walk.addressOf(stays ? place : { ...place, ...walk.CLOSED }));
  };
  /** @type {Actions} */
  #actions = {
    open: (item, shape, at) =>
      openCard(this.app.schema, this.#shown?.place ?? this.#place, item, shape, this.#move, at),
    drill: (group) => {
      const place = this.#shown?.place ?? this.#place;
      const [column] = walk.drills(place, group);
      if (column) this.#move(walk.drilled(place, group, column));
    },
  };
  #graph = new GraphView(this.#actions);
  #pane = new Pane(this.#move, this.#actions);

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
      this.#pane.element,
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
    this.#pane.hide();
    this.#answers.clear();
  }

  /** @param {URLSearchParams} parameters */
  async show(parameters) {
    const signal = this.#latest.next();
    set(this.#stage, { "aria-busy": true });
    if (!this.#shown) this.#replace(notice("loading", "Loading…"));
    try {
      if ([...parameters.keys()].every((key) => key === "since"))
        return await this.#open(parameters.get("since") ?? "", signal);
      const { schema } = this.app;
      const place = this.#settle(walk.read(schema, parameters));
      // Steps are laid out like the graph of all of them, so that groups keep their spots.
      const requests = [walk.requestOf(place), walk.requestOf({ ...place, at: undefined })];
      const [now, whole, difference] = await this.#ask(
        [...requests, walk.differenceOf(place, schema.version) ?? []].flat(),
        signal,
      );
      if (
        signal.aborted ||
        (await this.app.follow(Math.max(now.graph.version, difference?.graph.version ?? 0)))
      )
        return;
      const scene = sceneOf(schema, place, now);
      const all = difference ? changes(place, scene, sceneOf(schema, place, difference)) : scene;
      /** @param {Scene} scene */
      const picked = ({ groups, links }) =>
        [...groups, ...links].find((item) => identity(item) === place.open);
      const item = place.open ? (picked(all) ?? picked(sceneOf(schema, place, whole))) : undefined;
      this.#shown = { place, answer: difference ?? now, whole, all, item };
      this.#draw();
      this.#stepper.drawn();
    } catch (error) {
      if (signal.aborted) return;
      this.#shown = undefined;
      this.#stepper.pause();
      this.#pane.hide();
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

  /**
   * Asks only for what the last picture did not have.
   * @param {api.GraphRequest[]} requests
   * @param {AbortSignal} signal
   */
  async #ask(requests, signal) {
    const keys = requests.map((request) => JSON.stringify(request));
    /** @param {string} key */
    const ask = (key) => {
      const known = this.#answers.get(key);
      return known?.graph.version === this.app.schema.version ? known : api.graph(JSON.parse(key), signal);
    };
    const asked = new Map([...new Set(keys)].map((key) => [key, ask(key)]));
    const answers = /** @type {Answer[]} */ (await Promise.all(keys.map((key) => asked.get(key))));
    if (!signal.aborted) this.#answers = new Map(keys.map((key, at) => [key, answers[at]]));
    return answers;
  }

  /** @param {string} since @param {AbortSignal} signal */
  async #open(since, signal) {
    const { rows } = await api.list("views", "", signal);
    go(walk.addressOf({ ...walk.opening(this.app.schema, /** @type {any} */ (rows)), since }), true);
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
    this.#entitle(place, []);
    refill(this.#controls, panel(schema, place, this.#move));
    /** @type {[string, string][]} */
    const forms = [
      ["graph", "Graph"],
      ["matrix", "Matrix"],
      ["table", "Table"],
    ];
    refill(
      this.#tools,
      button(
        "Find",
        (opener) => openFinder(opener, schema, place, this.#shown?.all.groups ?? [], this.#move),
        {
          "aria-haspopup": "dialog",
        },
      ),
      button("Changes", (opener) => this.#compare(opener), {
        "aria-haspopup": "dialog",
        class: place.since && "on",
      }),
      segments("Show as", forms, place.show, (show) => this.#move({ ...place, show })),
      button("Export", (opener) => this.#export(opener), { "aria-haspopup": "dialog" }),
    );
    this.#stepper.show(place, schema.version);
    return place;
  }

  /** @param {Place} place @param {Group[]} groups */
  #entitle(place, groups) {
    const title = headline(this.app.schema, place, groups);
    fill(this.#title, title);
    this.#title.title = title;
    document.title = `${title} · graphcube`;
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
    const { place, all, item } = this.#shown;
    if (item) this.#pane.show(this.app.schema, place, item);
    else this.#pane.hide();
    this.#entitle(place, all.groups);
    this.#tell(all);
    const empty = this.#emptiness(this.#shown);
    if (empty) return this.#replace(empty);
    if (place.show === "table") return this.#replace(listing(place, all, this.#actions));
    // The legend takes its lines from the picture's room, and the picture says what goes into the legend.
    for (let [height, round] = [-1, 0]; height !== this.#stage.clientHeight && round < 2; round++) {
      height = this.#stage.clientHeight;
      const parts = place.show === "graph" ? this.#drawGraph(this.#shown) : this.#drawMatrix(this.#shown);
      fill(this.#legend, legend(parts, this.#stage.clientWidth - 32));
    }
  }

  /**
   * Fills the footer.
   * @param {Scene} drawn
   * @param {string} more
   */
  #tell(drawn, more = "") {
    if (!this.#shown) return;
    const { place, answer, all } = this.#shown;
    this.#note = [place.since && summary(place, all), account(all, drawn, place.rank), more]
      .filter(Boolean)
      .join(" ");
    const about = provenance(answer.graph.version, answer.graph.routes, answer.milliseconds);
    fill(this.#footer, html("p", { role: "status" }, this.#note), about);
  }

  /**
   * Why there is no picture, if there is none.
   * @param {Shown} shown
   */
  #emptiness({ place, all }) {
    if (!all.groups.length && place.since)
      return notice("empty", "No changes", "This graph is the same in both versions.");
    if (!all.groups.length) {
      const filtered = walk.requestOf(place).where.length > 0;
      const clear = button("Remove the slices", () =>
        this.#move({ ...place, slices: [], where: [], at: undefined }),
      );
      const reason = filtered ? "No vertex passes these slices." : "These labels have no vertices.";
      return notice("empty", "Nothing here", reason, filtered && clear);
    }
    const needsLinks = place.show === "matrix" || (place.show === "graph" && place.across.length > 0);
    const reason = place.since ? "No link has changed." : "No edge joins these groups.";
    return needsLinks && !all.links.length && notice("empty", "No edges", reason);
  }

  /** @param {Shown} shown */
  #drawGraph(shown) {
    const { place, whole, all, item } = shown;
    // One vertex's neighbours mostly have an edge each, so any few of them would be an arbitrary choice.
    const hub = hubOf(all);
    const usual = hub && idOf(hub) !== undefined ? MOST_GROUPS : place.across.length ? 30 : 60;
    const top = askedTop(place) ?? (NARROW.matches ? 30 : usual);
    const some = foremost(all, top, place.rank, item);
    const drawn = heaviest(some, Math.max(120, 4 * some.groups.length) / (place.since ? 2 : 1), item);
    const steps = place.since || place.at !== undefined;
    const basis = steps ? foremost(sceneOf(this.app.schema, place, whole), top, place.rank) : some;
    const { groups, links } = coloursOf(this.app.schema, shown);
    this.#tell(drawn);
    if (!this.#graph.element.isConnected) fill(this.#stage, this.#graph.element);
    return this.#graph.show(place, drawn, basis, {
      groups: usedBy(groups, drawn.groups),
      links: usedBy(links, drawn.links),
    });
  }

  /** @param {Shown} shown */
  #drawMatrix(shown) {
    const { place, all, item } = shown;
    const { groups, links } = coloursOf(this.app.schema, shown);
    const room = this.#stage.getBoundingClientRect();
    // Values and shares have the same groups, so both must fit.
    /** @param {number} top */
    const fits = (top) => {
      const some = foremost(all, top, place.rank, item);
      return ["", "shares"].every(
        (cells) => frame(tabulate({ ...place, cells }, all, some, groups), room).fits,
      );
    };
    const some = foremost(all, askedTop(place) ?? MATRIX_SIZES.find(fits) ?? LEAST_MATRIX, place.rank, item);
    const grid = tabulate(place, all, some, groups);
    this.#tell(some, grid.summed ? "" : `There are no totals, since ${place.weight} does not add up.`);
    if (!some.groups.length || !grid.cells.length) {
      this.#replace(notice("empty", "No edges", "No edge joins the groups that are shown."));
      return [];
    }
    const colours = { groups: usedBy(groups, some.groups), links: usedBy(links, some.links) };
    const { picture, parts } = matrix(place, grid, colours, this.#actions, room);
    /** @type {[string, string][]} */
    const modes = [
      ["", "Values"],
      ["shares", "Shares of a row"],
    ];
    const switcher = segments("Cells", modes, grid.shares ? "shares" : "", (cells) =>
      this.#move({ ...place, cells }),
    );
    const focused =
      this.#stage.querySelector(".scroll, .canvas")?.contains(document.activeElement) ||
      document.activeElement === this.#stage;
    refill(this.#stage, html("div", { class: "scroll centred" }, picture), grid.divisible && switcher);
    if (focused) /** @type {SVGElement | null} */ (picture.querySelector("[tabindex='0']"))?.focus();
    return parts;
  }

  /** @param {HTMLElement} opener */
  async #compare(opener) {
    const place = this.#place;
    /** @param {string} text @param {string} since @param {string} [note] */
    const choice = (text, since, note) => ({ text, note, act: () => this.#move({ ...place, since }) });
    try {
      const { rows, version } = await api.list("versions", "ORDER BY version DESC");
      const earlier = rows.filter((row) => Number(row.version) < version);
      if (!earlier.length && !place.since) return toast("The store keeps no earlier version.");
      menu(opener, "Changes", [
        ...(place.since ? [choice("Stop comparing", "")] : []),
        ...(earlier.length ? [choice("Since the last version", "last")] : []),
        ...earlier.map((row) =>
          choice(`Since version ${row.version}`, String(row.version), fromNow(String(row.created))),
        ),
      ]);
    } catch (error) {
      toast(api.messageOf(error));
    }
  }

  /** @param {HTMLElement} opener */
  #export(opener) {
    const place = this.#shown?.place ?? this.#place;
    const request =
      (this.#shown && walk.differenceOf(place, this.app.schema.version)) ?? walk.requestOf(place);
    const items = copyItems(opener, walk.commandOf(request), "api/graph", request, api.hasToken());
    if (this.#shown) {
      const { answer, all } = this.#shown;
      const name = [this.app.schema.name, ...place.by.map((column) => column.name)].join("-");
      const pictures = () =>
        /** @type {SVGSVGElement[]} */ ([
          ...this.element.querySelectorAll(".graph, .matrix, .legend, .chart"),
        ]);
      const note = `${this.#note} Version ${answer.graph.version}.`;
      const [heading, fields] = ["Download", () => fieldsOf(place, all, this.#actions)];
      items.unshift(
        ...(pictures().length ? pictureItems(name, this.#title.title, pictures, note) : []),
        { heading, text: "Groups as CSV", act: () => saveCsv(`${name}-groups`, fields().groups, all.groups) },
        { heading, text: "Links as CSV", act: () => saveCsv(`${name}-links`, fields().links, all.links) },
        { heading, text: "Node-link JSON", act: () => saveJson(name, answer.text) },
      );
    }
    menu(opener, "Export", items);
  }
}
