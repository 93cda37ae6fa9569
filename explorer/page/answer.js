// What comes with every answer: its version, route and time, or why there is none.

import { Failure, messageOf } from "./api.js";
import { button, html, notice } from "./dom.js";
import { counted, duration } from "./format.js";

/** @import { Route } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @type {Record<string, string>} */
const MEANINGS = {
  cuboid: "From a stored view",
  substructure: "From stored views of its parts",
  base: "From the base tables",
};

/**
 * A graph has a route for each of its tables.
 * @param {number} version
 * @param {Route[]} routes
 * @param {number} milliseconds
 */
export function provenance(version, routes, milliseconds) {
  const badges = [...Map.groupBy(routes, ({ route }) => route)].map(([route, some]) => {
    const lines = some.map(({ of, views }) => [of, views.join(", ")].filter(Boolean).join(": "));
    return html(
      "span",
      { class: `badge ${route}`, title: [MEANINGS[route], ...lines].join("\n").trim() },
      route,
    );
  });
  const views = [...new Set(routes.flatMap((route) => route.views))];
  return html(
    "div",
    { class: "provenance", role: "group", "aria-label": "Version, route and time" },
    html("span", {}, `Version ${version}`),
    badges,
    views.length > 0 &&
      html("span", { title: views.join("\n") }, views.length > 1 ? counted(views.length, "view") : views[0]),
    html("span", { title: "From the request to the last byte of the answer" }, duration(milliseconds)),
  );
}

/**
 * A mistake would only fail again, so only other failures offer a retry.
 * @param {unknown} error
 * @param {() => void} retry
 * @param {Child[]} actions
 */
export function failed(error, retry, ...actions) {
  const passing = error instanceof Failure && ![400, 413].includes(error.status);
  const title = passing ? "There is no answer" : "This cannot be shown";
  return notice("error", title, messageOf(error), passing && button("Try again", retry), ...actions);
}
