// The address bar holds the state, as `#page?name=value`. A fragment never reaches a proxy's log.

export function here() {
  const [page, ...rest] = location.hash.slice(1).split("?");
  return { page, parameters: new URLSearchParams(rest.join("?")) };
}

/** @param {string} page @param {string[][]} parameters */
export function address(page, parameters) {
  return parameters.length ? `#${page}?${new URLSearchParams(parameters)}` : `#${page}`;
}

/**
 * Shows that address. With `replace`, Back skips the present one.
 * @param {string} hash
 */
export function go(hash, replace = false) {
  if (replace || hash === location.hash) history.replaceState(null, "", hash);
  else history.pushState(null, "", hash);
  dispatchEvent(new PopStateEvent("popstate"));
}
