// A filter of the builder: the form that asks for it, and its text in each language.

import { fill, html, select } from "./dom.js";
import { literal, name, shorten } from "./format.js";
import { closePopup, popup } from "./popup.js";
import { isNumber, isText } from "./schema.js";
import { tally } from "./values.js";

/** @import { Column } from "./schema.js" */
/** @typedef {{ column: Column, test: string, value: string }} Condition */

const COMPARISONS = ["=", "<>", "<", "<=", ">", ">="];
const BARE = ["is null", "is not null"];
const MOST_SUGGESTED = 50;

/** @param {Condition} condition */
export const describe = ({ column, test, value }) => shorten(`${column.name} ${test} ${value}`.trim(), 60);

/** @param {Column} column */
const isBare = (column) => isNumber(column) || column.type === "Boolean";

/**
 * Text as Cypher and SPARQL quote it.
 * @param {string} text
 */
export const string = (text) => `'${text.replace(/[\\']/g, "\\$&")}'`;

/** @param {string} subject @param {Condition} condition */
export function sqlTest(subject, { column, test, value }) {
  if (BARE.includes(test)) return `${subject} ${test.toUpperCase()}`;
  const given = column.type === "Float32" || !isBare(column) ? literal(value, column.type) : value;
  return test === "contains" ? `strpos(${subject}, ${given}) > 0` : `${subject} ${test} ${given}`;
}

/** @param {string} subject @param {Condition} condition */
export function cypherTest(subject, { column, test, value }) {
  const given = BARE.includes(test) ? "" : ` ${isBare(column) ? value : string(value)}`;
  return `${subject} ${test.toUpperCase()}${given}`;
}

/**
 * Empty if the short form cannot say it.
 * @param {string} subject
 * @param {Condition} condition
 */
export function shortTest(subject, { column, test, value }) {
  return COMPARISONS.includes(test)
    ? `${subject}${test}${isBare(column) ? value : literal(value, "Utf8")}`
    : "";
}

/**
 * @param {string} property A subject and a predicate.
 * @param {string} variable For its object.
 * @param {Condition} condition
 */
export function sparqlTest(property, variable, { column, test, value }) {
  const [triple, given] = [`${property} ${variable}`, isBare(column) ? value : string(value)];
  if (BARE.includes(test)) return test === "is null" ? `FILTER NOT EXISTS { ${triple} }` : triple;
  const holds =
    test === "contains"
      ? `CONTAINS(${variable}, ${given})`
      : `${variable} ${test === "<>" ? "!=" : test} ${given}`;
  return `${triple} . FILTER(${holds})`;
}

/**
 * The form admits only numbers and truth values where they will stand without quotes.
 * @param {Element} opener
 * @param {Column} column
 * @param {(condition: Condition) => void} add
 */
export function askCondition(opener, column, add) {
  const tests = [...COMPARISONS, ...(isText(column) ? ["contains"] : []), ...BARE];
  const [pattern, title] = isNumber(column)
    ? ["-?\\d+(\\.\\d+)?", "A number, such as 12 or -0.5"]
    : column.type === "Boolean"
      ? ["true|false", "true or false"]
      : [];
  const field = html("input", {
    type: "text",
    "aria-label": "Value",
    list: "suggested",
    required: !isText(column),
    pattern,
    title,
    placeholder: title,
  });
  const suggested = html("datalist", { id: "suggested" });
  let test = tests[0];
  /** @param {string} chosen */
  const choose = (chosen) => {
    test = chosen;
    field.disabled = field.hidden = BARE.includes(test);
  };
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    closePopup();
    add({ column, test, value: field.disabled ? "" : field.value });
  };
  const form = html(
    "form",
    { onsubmit },
    html("strong", {}, `${column.table.name}.${column.name}`),
    select(
      "Test",
      tests.map((one) => [one, one]),
      test,
      choose,
    ),
    field,
    suggested,
    html("button", { class: "primary" }, "Apply"),
  );
  popup({ opener }, `Filter by ${column.name}`, form);
  if (!column.table.dimensions.includes(column)) return;
  // The form works without suggestions, so their failure is not worth a message.
  tally(column, `${name(column.name)} IS NOT NULL`, `ORDER BY 2 DESC LIMIT ${MOST_SUGGESTED}`, []).then(
    (found) =>
      fill(
        suggested,
        found.map(({ value }) => html("option", { value })),
      ),
    () => {},
  );
}
