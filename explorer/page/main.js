// The explorer: signs in, reads the schema, and shows the page that the address names.
//
// Controls never change a page directly. They change the address, so links and Back need no code of their
// own.

import { here } from "./address.js";
import { failed } from "./answer.js";
import * as api from "./api.js";
import { CubePage } from "./cube.js";
import { fill, html, notice, set } from "./dom.js";
import { LatticePage } from "./lattice.js";
import { OperationsPage } from "./operations.js";
import { closePopup } from "./popup.js";
import { QueryPage } from "./query.js";
import { Schema } from "./schema.js";

/**
 * @typedef {{ element: HTMLElement, show: (parameters: URLSearchParams) => unknown, hide: () => void }} Page
 */

/** @param {string} selector */
const part = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

export class App {
  /** @type {Page | undefined} */
  #current;

  /** @param {Schema} schema */
  constructor(schema) {
    this.schema = schema;
    /** @type {[string, Page][]} */
    const pages = [
      ["Cube", new CubePage(this)],
      ["Query", new QueryPage(this)],
      ["Lattice", new LatticePage(this)],
      ["Operations", new OperationsPage(this)],
    ];
    this.tabs = pages.map(([title, page]) => {
      const name = title.toLowerCase();
      return { name, title, page, link: html("a", { href: `#${name}` }, title) };
    });
  }

  show() {
    closePopup();
    const { page: name, parameters } = here();
    const { title, page, link } = this.tabs.find((tab) => tab.name === name) ?? this.tabs[0];
    // A tab leads back to where it was left.
    if (name === title.toLowerCase()) link.href = location.hash;
    for (const tab of this.tabs) set(tab.link, { "aria-current": tab.link === link ? "page" : null });
    if (page !== this.#current) {
      this.#current?.hide();
      this.#current = page;
      fill(part("main"), page.element);
    }
    document.title = `${title} · ${this.schema.name} · graphcube`;
    page.show(parameters);
  }

  hide() {
    closePopup();
    this.#current?.hide();
    this.#current = undefined;
  }

  /**
   * A newer version may have other tables. Says whether it is newer, in which case the page is shown again.
   * @param {number} version
   */
  async follow(version) {
    if (version <= this.schema.version) return false;
    this.schema = new Schema(await api.call("api/schema"));
    if (this.#current) this.show();
    this.status().catch(() => {});
    return true;
  }

  /** @param {AbortSignal} [signal] @returns {Promise<import("./operations.js").Status>} */
  async status(signal) {
    const status = await api.call("api/status", undefined, signal);
    set(part("#stale"), { hidden: !status.stale, title: status.reason });
    return status;
  }
}

/** @type {App | undefined} */
let app;

/** Drops all that was shown, and asks for the token. The address stays, so a shared link opens afterwards. */
function signIn() {
  if (document.querySelector(".sign-in:not([aria-busy])")) return;
  const wrong = api.hasToken();
  api.setToken("");
  app?.hide();
  app = undefined;
  for (const selector of ["nav", "#cube-name"]) fill(part(selector));
  for (const selector of ["#stale", "#sign-out"]) part(selector).hidden = true;
  document.title = "Sign in · graphcube";
  const field = html("input", {
    type: "password",
    id: "token",
    autocomplete: "current-password",
    required: true,
  });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    set(form, { "aria-busy": true });
    api.setToken(field.value.trim());
    start();
  };
  const form = html(
    "form",
    { class: "sign-in", onsubmit },
    html("h1", {}, "Sign in"),
    html("p", { class: "hint" }, "This server wants the token that it was started with, as GRAPHCUBE_TOKEN."),
    html("label", { for: "token" }, "Token"),
    field,
    wrong && html("p", { class: "problem", role: "alert" }, "The server did not accept that token."),
    html("button", { class: "primary" }, "Sign in"),
  );
  fill(part("main"), form);
  field.focus();
}

async function start() {
  try {
    app = new App(new Schema(await api.call("api/schema")));
  } catch (error) {
    const status = error instanceof api.Failure ? error.status : 0;
    if (status === 503) {
      fill(part("main"), notice("loading", "The cube is not ready yet", api.messageOf(error)));
      setTimeout(start, 1000);
    } else if (status !== 401) {
      fill(part("main"), failed(error, start));
    }
    return;
  }
  // A spec called cube.toml gives a name that says nothing.
  fill(part("#cube-name"), app.schema.name !== "cube" && app.schema.name);
  fill(
    part("nav"),
    app.tabs.map((tab) => tab.link),
  );
  part("#sign-out").hidden = !api.hasToken();
  app.show();
  // This only adds a badge. The operations page reports its failure.
  app.status().catch(() => {});
}

api.events.addEventListener("refused", signIn);
addEventListener("popstate", () => app?.show());
part("#sign-out").addEventListener("click", () => {
  api.setToken("");
  location.reload();
});
fill(part("main"), notice("loading", "Loading…"));
start();
