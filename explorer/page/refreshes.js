// The history of refreshes: what each found changed, what it cost, and how its checks went.

import { address } from "./address.js";
import { html } from "./dom.js";
import { bytes, duration, moment } from "./format.js";
import { measure, table } from "./table.js";

/** @import { Child } from "./dom.js" */
/** @import { Field } from "./table.js" */
/**
 * @typedef {object} Refresh
 * @property {string} ended
 * @property {string} outcome
 * @property {number | null} version
 * @property {number | null} restores
 * @property {number | null} seconds
 * @property {number | null} edges_read
 * @property {number | null} bytes_written
 * @property {{ table: string, what: string, cost: string }[]} changes
 * @property {string[] | null} passed_checks
 * @property {{ check: string, message: string }[]} failed_checks
 * @property {string | null} error
 */

/** @param {Child[]} items @param {string} [tone] */
const lines = (items, tone) =>
  html(
    "ul",
    { class: tone },
    items.map((item) => item && html("li", {}, item)),
  );

/** @param {Refresh} refresh */
function checksOf({ passed_checks, failed_checks }) {
  if (failed_checks.length)
    return lines(
      failed_checks.map(({ check, message }) => `✗ ${check}: ${message}`),
      "failed",
    );
  return passed_checks?.length === 0
    ? html("i", {}, "none set")
    : lines((passed_checks ?? []).map((check) => `✓ ${check}`));
}

/**
 * @param {Refresh[]} refreshes Newest first.
 * @param {number} served The version that changes are counted up to.
 */
export function refreshTable(refreshes, served) {
  /** @param {Refresh} refresh */
  const storyOf = ({ version, restores, changes, error, failed_checks }) => {
    if (error && !failed_checks.length) return lines([error], "failed");
    const comparable = version === served && refreshes.some((other) => other.version === served - 1);
    return lines([
      restores !== null && `Version ${restores} again.`,
      ...changes.map(({ table, what, cost }) => `${table}: ${what}; ${cost}.`),
      comparable && html("a", { href: address("cube", [["since", String(served - 1)]]) }, "Show the changes"),
    ]);
  };
  /** @type {Field<Refresh>[]} */
  const fields = [
    { name: "ended", of: (one) => one.ended, show: (one) => moment(one.ended) },
    {
      name: "outcome",
      of: (one) => one.outcome,
      show: ({ outcome }) => (outcome === "failed" ? html("span", { class: "badge bad" }, outcome) : outcome),
    },
    { name: "version", of: (one) => one.version ?? undefined },
    {
      name: "time",
      of: (one) => one.seconds,
      show: ({ seconds }) => (seconds === null ? "" : duration(1000 * seconds)),
    },
    measure("edges read", (one) => one.edges_read ?? undefined),
    {
      name: "written",
      of: (one) => one.bytes_written,
      show: (one) => (one.bytes_written === null ? "" : bytes(one.bytes_written)),
    },
    { name: "changes", of: (one) => one.error ?? "", show: storyOf },
    { name: "checks", of: (one) => one.failed_checks[0]?.check ?? "", show: checksOf },
  ];
  return html("div", { class: "refreshes" }, table("Refreshes", fields, refreshes));
}
