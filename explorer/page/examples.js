// Example queries in every language, made from this cube's own labels, edge types and dimensions.

import { name } from "./format.js";
import { FORMS, extend, local, start } from "./pattern.js";
import { canGroup, coarser, isNumber, isText } from "./schema.js";

/** @import { Step } from "./pattern.js" */
/** @import { Column, Schema, Table } from "./schema.js" */
/** @typedef {{ language: string, title: string, text: string }} Example */

/**
 * A dimension with readable and few values, if there is one.
 * @param {Table} table
 * @returns {Column[]}
 */
function telling(table) {
  const tops = table.dimensions.filter((column) => canGroup(column) && !coarser(column));
  return [...tops.filter(isText), ...tops].slice(0, 1);
}

/** @param {Table} table @returns {[string, Column][]} */
function averaged(table) {
  const measured = table.columns.filter(
    (c) => isNumber(c) && table.measures.some((m) => m.function === "avg" && m.column === c.name),
  );
  return measured.slice(0, 1).map((column) => ["avg", column]);
}

/** @param {Step} step @returns {Step} */
const grouped = (step) => Object.assign(step, { groups: telling(step.label) });

/** @param {Table} type */
function flat(type) {
  const ends = type.ends.flatMap((end, at) =>
    telling(end.label).map((column) => `${["src", "dst"][at]}_${column.name}`),
  );
  const keys = (ends.length ? ends : telling(type).map((column) => column.name)).map((key) => name(key));
  const measures = averaged(type).map(([, column]) => `avg(${name(column.name)})`);
  const order = keys.length ? "\nGROUP BY ALL ORDER BY n DESC LIMIT 100" : "";
  return `SELECT ${[...keys, ...measures, "count(*) AS n"].join(", ")}\nFROM ${name(type.name)}${order}`;
}

/** @param {Schema} schema @returns {Example[]} */
export function examples(schema) {
  /** @type {Example[]} */
  const all = [];
  /** @param {string} language @param {string} title @param {Step[]} steps */
  const add = (language, title, steps, form = language) => {
    const written = FORMS[form](steps, schema);
    if ("text" in written) all.push({ language, title, text: written.text });
  };
  /** @param {Table} type */
  const merit = (type) => type.ends.flatMap((end) => telling(end.label)).length;
  const types = schema.types.toSorted((a, b) => merit(b) - merit(a));
  const label =
    [...types.flatMap((type) => type.ends.map((end) => end.label)), ...schema.labels].find(
      (one) => telling(one).length,
    ) ?? schema.labels[0];
  if (!label) return all;
  const alone = { ...grouped(start(label)), measures: averaged(label) };
  const by = `${label.name}${alone.groups.map((column) => ` by ${column.name}`).join("")}`;
  add("SQL", `Count ${by}`, [alone]);

  const [type] = types;
  if (type) {
    all.push({ language: "SQL", title: `Edges of ${type.name} between groups`, text: flat(type) });
    const first = grouped(start(type.ends[0].label));
    const hop = [first, grouped(extend(first, type))];
    add("Cypher", `One hop along ${type.name}`, hop);
    const middle = extend(first, type);
    const onward =
      types.find((other) => other !== type && other.ends.some((end) => end.label === middle.label)) ?? type;
    const hops = [first, middle, grouped(extend(middle, onward))];
    add("Cypher", `Two hops along ${[...new Set([type.name, onward.name])].join(" and ")}`, hops);
    const distinct = [hops, hop].find((steps) => "text" in FORMS["Short form"](steps, schema)) ?? [alone];
    add(
      "Short form",
      distinct.length > 1 ? distinct.map((step) => step.label.name).join(" to ") : `Count ${by}`,
      distinct,
    );
    add("SPARQL", `One hop along ${type.name}`, hop);
    // Everything that each vertex reaches is too much for an example on a large graph.
    const circular = types.find(({ ends }) => ends[0].label === ends[1].label);
    if (circular) {
      const [edge, small] = [`:${local(circular.name)}`, circular.ends[0].label.rows <= 2000];
      const text = `SELECT ?a (COUNT(DISTINCT ?b) AS ?n) WHERE { ?a ${small ? `${edge}+` : `${edge}/${edge}`} ?b }\nGROUP BY ?a ORDER BY DESC(?n) LIMIT 100`;
      all.push({
        language: "SPARQL",
        title: `Reach along ${circular.name}${small ? "" : " in two hops"}`,
        text,
      });
    }
    add("GOLAP", `PC-partition along ${type.name}`, hop, "PC-partition");
    add("GOLAP", `Path partition along ${type.name}`, hop, "Path partition");
  } else {
    for (const language of ["Cypher", "Short form", "SPARQL"]) add(language, `Count ${by}`, [alone]);
  }
  add("GOLAP", `CC-partition of ${by}`, [alone], "CC-partition");
  return all;
}
