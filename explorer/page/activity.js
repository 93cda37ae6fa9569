// The server's queries: those that run, each with a way to cancel it, and the last that were slow.

import { address } from "./address.js";
import * as api from "./api.js";
import { button, fill, html, refill, section, toast } from "./dom.js";
import { duration, moment } from "./format.js";
import { measure, table } from "./table.js";

/** @import { Field } from "./table.js" */
/**
 * @typedef {object} Query
 * @property {string} id
 * @property {string} protocol
 * @property {string} text
 * @property {string} started
 * @property {number} seconds
 * @property {string} state
 * @property {(api.Route & { rows_read: number, reason: string }) | null} plan
 */

const PACE = 1000;

/** @param {Query} query */
function routeOf({ plan }) {
  if (!plan) return "";
  const why = plan.route === "base" ? plan.reason : plan.views.join(", ");
  return html("span", {}, html("span", { class: `badge ${plan.route}` }, plan.route), ` ${why}`);
}

/** @type {Field<Query>[]} */
const FIELDS = [
  { name: "query", of: (query) => query.text, show: (query) => html("code", {}, query.text) },
  { name: "client", of: (query) => query.protocol },
  { name: "started", of: (query) => query.started, show: (query) => moment(query.started) },
  { name: "state", of: (query) => query.state },
  { name: "route", of: (query) => query.plan?.route, show: routeOf },
];

/**
 * Opens it explained, since running it again would be slow again. A request for a graph is no query text.
 * @param {Query} query
 */
function explainer({ text }) {
  const href = address("query", [
    ["q", text],
    ["explain", "1"],
  ]);
  return text.startsWith("/api/") ? "" : html("a", { href }, "Explain");
}

/** @type {Field<Query>[]} */
const SLOW_FIELDS = [
  ...FIELDS,
  measure("rows read", (query) => query.plan?.rows_read),
  { name: "time", of: (query) => query.seconds, show: (query) => duration(1000 * query.seconds) },
  { name: "plan", of: () => "", show: explainer },
];

export class Activity {
  #running = html("div");
  #slow = html("div");
  element = html("div", { class: "activity" }, this.#running, this.#slow);
  #latest = new api.Latest();
  #timer = 0;
  /** What the two lists were last drawn from. */
  #drawn = ["", ""];
  /**
   * The times of running queries tick in place, so that a button is not replaced under the pointer.
   * @type {Map<string, HTMLElement>}
   */
  #clocks = new Map();

  hide() {
    clearTimeout(this.#timer);
    return this.#latest.next();
  }

  async show() {
    const signal = this.hide();
    try {
      if (!document.hidden) this.#draw(await api.call("api/queries", undefined, signal));
    } catch (error) {
      if (signal.aborted) return;
      this.#drawn[0] = "";
      fill(this.#running, section("Running queries", html("p", { class: "problem" }, api.messageOf(error))));
    }
    if (!signal.aborted) this.#timer = setTimeout(() => this.show(), PACE);
  }

  /** @param {{ running: Query[], slow: Query[], slow_seconds: number }} report */
  #draw({ running, slow, slow_seconds }) {
    const keys = [running, slow].map((queries) =>
      JSON.stringify(queries.map(({ id, state, plan }) => [id, state, plan?.route])),
    );
    if (keys[0] !== this.#drawn[0]) {
      this.#clocks = new Map(running.map(({ id }) => [id, html("span")]));
      /** @type {Field<Query>[]} */
      const fields = [
        ...FIELDS,
        { name: "time", of: (query) => query.seconds, show: (query) => this.#clocks.get(query.id) },
        {
          name: "stop",
          of: () => "",
          show: (query) => button("Cancel", () => this.#cancel(query), { "data-key": query.id }),
        },
      ];
      const none = html("p", { class: "hint" }, "No query is running.");
      refill(
        this.#running,
        section("Running queries", running.length ? table("Running queries", fields, running) : none),
      );
    }
    for (const { id, seconds } of running) this.#clocks.get(id)?.replaceChildren(duration(1000 * seconds));
    if (keys[1] !== this.#drawn[1]) {
      const none = html(
        "p",
        { class: "hint" },
        `None has taken ${duration(1000 * slow_seconds)} since this server started.`,
      );
      refill(
        this.#slow,
        section("Slow queries", slow.length ? table("Slow queries", SLOW_FIELDS, slow) : none),
      );
    }
    this.#drawn = keys;
  }

  /** @param {Query} query */
  async #cancel({ id }) {
    try {
      const { cancelled } = await api.call("api/cancel", { id });
      toast(cancelled ? "Cancelled." : "It had already ended.");
    } catch (error) {
      toast(api.messageOf(error));
    }
    if (this.element.isConnected) this.show();
  }
}
