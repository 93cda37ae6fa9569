// The page for whoever runs the cube: whether it is stale, its queries, its refreshes and its versions.
//
// It asks again while it is in view, and redraws only the parts that changed, so sorting and selections last.

import { Activity } from "./activity.js";
import { failed } from "./answer.js";
import * as api from "./api.js";
import { button, fill, html, notice, refill, section, toast } from "./dom.js";
import { bytes, duration, fromNow, moment } from "./format.js";
import { refreshTable } from "./refreshes.js";
import { measure, table } from "./table.js";

/** @import { Child } from "./dom.js" */
/** @import { App } from "./main.js" */
/** @import { Field } from "./table.js" */
/**
 * @typedef {object} Refresh
 * @property {boolean} allowed
 * @property {boolean} running
 * @property {string | null} next
 * @property {string | null} succeeded
 * @property {{ version: number, mode: string, seconds: number } | null} summary
 * @property {number} failures
 * @property {string | null} error
 */
/** @typedef {{ name: string, kind: string, rows: number, skipped: number }} Counted */
/**
 * @typedef {object} Status
 * @property {number} version
 * @property {string} created
 * @property {string} store
 * @property {boolean} stale
 * @property {string | null} reason
 * @property {Counted[]} tables
 * @property {Refresh} refresh
 * @property {{ time: string } | null} failed_checks
 */
/** @typedef {{ version: number, created: string, current: boolean, views: number, bytes: number }} Version */
/**
 * @typedef {{ id: string, state: string, submitted: string, stage: string, done: number, total: number,
 * error: string | null }} Job
 */

/** Each status lists the sources, which costs requests in object storage. */
const [IDLE, BUSY] = [5000, 700];

/** @type {Field<Version>[]} */
const VERSION_FIELDS = [
  { name: "version", of: (one) => one.version },
  { name: "built", of: (one) => one.created, show: (one) => moment(one.created) },
  measure("views", (one) => one.views),
  { name: "size", of: (one) => one.bytes, show: (one) => bytes(one.bytes) },
  { name: "state", of: (one) => (one.current ? "serving" : "kept") },
];

/** @type {Field<Counted>[]} */
const TABLE_FIELDS = [
  { name: "table", of: (one) => one.name },
  { name: "kind", of: (one) => one.kind },
  measure("rows", (one) => one.rows),
  measure("skipped", (one) => one.skipped),
];

/** @param {Job} job */
function progress({ state, stage, done, total, error }) {
  if (state !== "running") return error ?? "";
  return html("span", { class: "row" }, total > 0 && html("progress", { value: done, max: total }), stage);
}

/** @type {Field<Job>[]} */
const JOB_FIELDS = [
  { name: "job", of: (job) => job.id },
  { name: "state", of: (job) => job.state },
  { name: "submitted", of: (job) => job.submitted, show: (job) => moment(job.submitted) },
  { name: "progress", of: (job) => job.stage, show: progress },
];

/** @param {string} title @param {string} value @param {Child} detail */
function card(title, value, detail, tone = "") {
  const parts = [html("h2", {}, title), html("strong", {}, value), html("p", {}, detail)];
  return html("section", { class: `card ${tone}`, "aria-label": title }, parts);
}

/** @param {Refresh} refresh */
function lastRefresh({ running, failures, error, succeeded, summary }) {
  if (running) return card("Refresh", "Running", "The present version serves meanwhile.", "busy");
  if (failures) return card("Refresh", `Failed ${failures > 1 ? `${failures} times` : "once"}`, error, "bad");
  if (!succeeded || !summary) return card("Refresh", "None yet", "Since this server started.");
  return card(
    "Refresh",
    `Done ${fromNow(succeeded)}`,
    `Version ${summary.version}, ${summary.mode}, in ${duration(1000 * summary.seconds)}.`,
  );
}

/** @param {Status} status */
function cards({ version, created, stale, reason, refresh }) {
  const unscheduled = refresh.allowed
    ? "Set cron under [refresh] in the spec."
    : "This server leaves building to another process.";
  return [
    card("Version", String(version), `Built ${fromNow(created)}.`),
    stale
      ? card("Sources", "Stale", reason, "warning")
      : card("Sources", "Up to date", "Nothing has changed since the build.", "good"),
    refresh.next
      ? card("Next refresh", fromNow(refresh.next), moment(refresh.next))
      : card("Next refresh", "Not scheduled", unscheduled),
    lastRefresh(refresh),
  ];
}

export class OperationsPage {
  #activity = new Activity();
  #parts = {
    bar: html("div", { class: "bar" }),
    cards: html("div", { class: "cards" }),
    queries: this.#activity.element,
    refreshes: html("div"),
    jobs: html("div"),
    versions: html("div"),
    tables: html("div"),
  };
  element = html("div", { class: "sheet" }, Object.values(this.#parts));
  /** What each part was last drawn from. @type {Map<Element, string>} */
  #drawn = new Map();
  #latest = new api.Latest();
  #timer = 0;

  /** @param {App} app */
  constructor(app) {
    this.app = app;
    fill(this.#parts.cards, notice("loading", "Loading…"));
  }

  hide() {
    this.#activity.hide();
    this.#interrupt();
  }

  #interrupt() {
    clearTimeout(this.#timer);
    return this.#latest.next();
  }

  /** @param {Element} part @param {unknown} facts @param {() => Child | Child[] | Promise<Child>} draw */
  async #update(part, facts, draw) {
    const key = JSON.stringify(facts);
    if (this.#drawn.get(part) === key) return;
    refill(part, await draw());
    this.#drawn.set(part, key);
  }

  async show() {
    const signal = this.#interrupt();
    this.#activity.show();
    let busy = false;
    try {
      if (!document.hidden || !this.#drawn.size)
        busy = (await Promise.all([this.#status(signal), this.#jobs(signal)])).includes(true);
    } catch (error) {
      if (!signal.aborted)
        await this.#update(this.#parts.cards, api.messageOf(error), () => failed(error, () => this.show()));
    }
    if (!signal.aborted) this.#timer = setTimeout(() => this.show(), busy ? BUSY : IDLE);
  }

  /**
   * Says whether a refresh is running.
   * @param {AbortSignal} signal
   */
  async #status(signal) {
    const status = await this.app.status(signal);
    const { store, version, refresh, tables } = status;
    const [parts, shown] = [this.#parts, cards(status)];
    await this.#update(
      parts.cards,
      shown.map((one) => one.textContent),
      () => shown,
    );
    await this.#update(parts.bar, [store, refresh.allowed], () => [
      html("h1", {}, "Operations ", html("small", { title: "The store" }, store)),
      refresh.allowed &&
        html(
          "div",
          { class: "row" },
          button("Refresh now", () => this.#refresh(false), { class: "primary" }),
          button("Rebuild in full", () => this.#refresh(true)),
        ),
    ]);
    await this.#update(parts.tables, tables, () => section("Tables", table("Tables", TABLE_FIELDS, tables)));
    await this.#update(parts.versions, [version, refresh.succeeded], async () => {
      const { rows } = await api.list("versions", "ORDER BY version DESC", signal);
      return section("Versions", table("Versions", VERSION_FIELDS, /** @type {Version[]} */ (rows)));
    });
    const attempts = [version, refresh.succeeded, refresh.failures, status.failed_checks?.time];
    await this.#update(parts.refreshes, attempts, async () =>
      section(
        "Refreshes",
        refreshTable((await api.call("api/refreshes", undefined, signal)).refreshes, version),
      ),
    );
    await this.app.follow(version);
    return refresh.running;
  }

  /**
   * Says whether a job is running. A scheduler that is down leaves the rest of the page standing.
   * @param {AbortSignal} signal
   */
  async #jobs(signal) {
    /** @type {{ cluster?: string | null, jobs?: Job[], error?: string }} */
    const {
      cluster,
      jobs = [],
      error,
    } = await api.call("api/jobs", undefined, signal).catch((error) => ({ error: api.messageOf(error) }));
    if (signal.aborted) return false;
    await this.#update(this.#parts.jobs, [cluster, jobs, error], () => {
      const none = cluster
        ? `The scheduler at ${cluster} has no job of this cube.`
        : "There is no cluster, so a refresh runs in this server.";
      const note = error
        ? html("p", { class: "problem", role: "alert" }, error)
        : html("p", { class: "hint" }, none);
      return section("Jobs", jobs.length ? table("Jobs", JOB_FIELDS, jobs.toReversed()) : note);
    });
    return jobs.some((job) => job.state === "queued" || job.state === "running");
  }

  /** @param {boolean} full */
  async #refresh(full) {
    const again = () => this.element.isConnected && this.show();
    setTimeout(again, 200);
    try {
      const { version, mode } = await api.call("api/refresh", { full, wait: true });
      toast(mode === "unchanged" ? "Nothing has changed." : `Version ${version} is being served.`);
    } catch (error) {
      toast(api.messageOf(error));
    }
    again();
  }
}
