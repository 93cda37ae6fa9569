// A table that sorts by any column and shows a page at a time, however many rows there are.

import { button, html, iconButton, refill } from "./dom.js";
import { amount, compare, counted, numberOf, shorten, textOf } from "./format.js";

/** @import { Child } from "./dom.js" */
/**
 * @template T
 * @typedef {object} Field
 * @property {string} name
 * @property {(row: T) => unknown} of What it sorts by, and shows unless there is `show`.
 * @property {(row: T) => Child} [show]
 */

const PAGE = 100;
const LONGEST_CELL = 2000;

/**
 * A field whose numbers are rounded and have separators, unlike years and ids.
 * @template T
 * @param {string} name
 * @param {(row: T) => unknown} of
 * @returns {Field<T>}
 */
export function measure(name, of) {
  return { name, of, show: (row) => (numberOf(of(row)) === null ? null : amount(of(row))) };
}

/**
 * The columns of an answer. As the command's table does, this rounds floats to ten digits.
 * @param {string[]} columns
 * @returns {Field<Record<string, unknown>>[]}
 */
export function plainFields(columns) {
  /** @param {unknown} value */
  const rounded = (value) =>
    typeof value === "number" && !Number.isInteger(value) && Math.abs(value) < 1e7
      ? String(Number(value.toPrecision(10)))
      : null;
  return columns.map((name) => ({ name, of: (row) => row[name], show: (row) => rounded(row[name]) }));
}

/**
 * A field that a row lacks is blank, which NULL is not.
 * @param {unknown} value
 */
function cell(value) {
  return value === null ? html("i", {}, "NULL") : shorten(textOf(value) ?? "", LONGEST_CELL);
}

/** @template T @param {string} label @param {Field<T>[]} fields @param {T[]} rows */
export function table(label, fields, rows) {
  const element = html("div", { class: "table" });
  const classes = fields.map(({ of }) => {
    const first = rows.find((row) => (of(row) ?? null) !== null);
    return first !== undefined && numberOf(of(first)) !== null && "number";
  });
  let [page, sorted, sortedBy, descending] = [0, rows, -1, false];

  /** @param {number} at */
  const sort = (at) => {
    [page, descending, sortedBy] = [0, sortedBy === at ? !descending : Boolean(classes[at]), at];
    const { of } = fields[at];
    const [known, unknown] = [true, false].map((has) =>
      rows.filter((row) => ((of(row) ?? null) !== null) === has),
    );
    sorted = [...known.sort((a, b) => (descending ? -1 : 1) * compare(of(a), of(b))), ...unknown];
    draw();
  };
  /** @param {number} by */
  const turn = (by) => {
    page += by;
    draw();
  };
  const draw = () => {
    const headings = fields.map(({ name }, at) => {
      const order = sortedBy === at ? (descending ? "descending" : "ascending") : null;
      return html(
        "th",
        { scope: "col", class: classes[at], "aria-sort": order },
        button(name, () => sort(at)),
      );
    });
    const [first, end] = [page * PAGE, Math.min(rows.length, (page + 1) * PAGE)];
    const body = sorted.slice(first, end).map((row) =>
      html(
        "tr",
        {},
        fields.map((field, at) =>
          html("td", { class: classes[at] }, field.show?.(row) ?? cell(field.of(row))),
        ),
      ),
    );
    const grid = html(
      "table",
      { "aria-label": label },
      html("thead", {}, html("tr", {}, headings)),
      html("tbody", {}, body),
    );
    const pager = html(
      "div",
      { class: "pager" },
      `${amount(first + 1)} to ${amount(end)} of ${counted(rows.length, "row")}`,
      iconButton("left", "Previous page", () => turn(-1), { disabled: page === 0 }),
      iconButton("right", "Next page", () => turn(1), { disabled: end === rows.length }),
    );
    refill(element, html("div", { class: "scroll" }, grid), rows.length > PAGE && pager);
  };
  draw();
  return element;
}
