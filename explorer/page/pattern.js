// A pattern as the builder holds it, and its text in each language.
//
// It is a tree: every step but the first hangs on an earlier one by an edge type. A language that cannot say
// a pattern gives the reason instead.

import { cypherTest, shortTest, sparqlTest, sqlTest, string } from "./condition.js";
import { name } from "./format.js";

/** @import { Condition } from "./condition.js" */
/** @import { Column, Schema, Table } from "./schema.js" */
/** @typedef {{ from: Step, type: Table, forward: boolean, repeats: boolean }} Hop */
/**
 * @typedef {object} Step
 * @property {Table} label
 * @property {Hop} [hop]
 * @property {Column[]} groups
 * @property {[string, Column][]} measures
 * @property {Condition[]} filters On its label, or on the edge type of its hop.
 */
/** @typedef {{ text: string } | { reason: string }} Written */

const LIMIT = "LIMIT 100";
/** Cypher wants a bound. */
const MOST_REPEATS = 3;
/** GOLAP has a meaning of its own for these. */
const TAKEN = ["n", "node", "path", "partition", "analytic"];
const REPEATED = { reason: "An edge that repeats takes no filter." };
const UNFILTERED = { reason: "A partition takes no filters." };

/**
 * A name as the local part of a SPARQL name.
 * @param {string} text
 */
export function local(text) {
  /** @param {string} letter */
  const escape = (letter) =>
    [...new TextEncoder().encode(letter)]
      .map((byte) => `%${byte.toString(16).toUpperCase().padStart(2, "0")}`)
      .join("");
  return text.replace(/[^A-Za-z0-9_]/gu, escape);
}

/** Gives out variables that every language takes bare, and none twice. */
function namer() {
  const used = new Set(TAKEN);
  return (/** @type {string} */ wish) => {
    const plain =
      wish
        .toLowerCase()
        .replace(/[^a-z0-9]+/g, "_")
        .replace(/^[\d_]+|_$/g, "") || "v";
    let free = plain;
    for (let count = 1; used.has(free) || name(free) !== free; count++) free = `${plain}${count}`;
    used.add(free);
    return free;
  };
}

/**
 * The steps with their variables, and the result's columns with theirs.
 * @param {Step[]} steps
 */
export function bind(steps) {
  const fresh = namer();
  const variables = steps.map((step) => fresh(step.label.name));
  const nodes = steps.map((step, at) => ({
    ...step,
    variable: variables[at],
    parent: variables[steps.indexOf(step.hop?.from ?? step)],
    edge: step.hop ? fresh(step.hop.type.name) : "",
    filtersEdge: step.filters.some(({ column }) => column.table !== step.label),
  }));
  const filters = nodes.flatMap(({ filters, label, variable, edge }) =>
    filters.map((filter) => ({ ...filter, variable: filter.column.table === label ? variable : edge })),
  );
  const columns = nodes.flatMap((node) => node.groups);
  const groups = nodes.flatMap(({ variable, groups }) =>
    groups.map((column) => {
      const shared = columns.filter((other) => other.name === column.name).length > 1;
      return { variable, column, alias: fresh(shared ? `${variable}_${column.name}` : column.name) };
    }),
  );
  const measures = nodes.flatMap(({ variable, measures }) =>
    measures.map(([call, column]) => ({
      variable,
      column,
      call,
      alias: fresh(`${call}_${column.name}`),
      value: fresh(column.name),
    })),
  );
  return {
    nodes,
    groups,
    measures,
    filters,
    fresh,
    repeats: steps.some((step) => step.hop?.repeats),
    last: variables[steps.length - 1],
  };
}

/** @param {Step[]} steps */
const isChain = (steps) => steps.slice(1).every((step, at) => step.hop?.from === steps[at]);

/** @param {string[]} tests */
const where = (tests) => (tests.length ? [`WHERE ${tests.join(" AND ")}`] : []);

/** @param {Step[]} steps @param {Schema} schema @returns {Written} */
function cypher(steps, schema) {
  const { nodes, groups, measures, filters, repeats, last } = bind(steps);
  if (nodes.some((node) => node.filtersEdge && node.hop?.repeats)) return REPEATED;
  /** @param {string} text */
  const quoted = (text) => (/^user$/i.test(text) ? text : name(text, "`"));
  const pattern = nodes.map(({ variable, label, hop, parent, edge, filtersEdge }, at) => {
    const node = `(${variable}:${quoted(label.name)})`;
    if (!hop) return node;
    const { type, forward } = hop;
    // A name that several tables share would match them all.
    const own =
      type.type && schema.types.filter((other) => other.type === type.type).length === 1
        ? type.type
        : type.name;
    const link = `-[${filtersEdge ? edge : ""}:${quoted(own)}${hop.repeats ? `*1..${MOST_REPEATS}` : ""}]-`;
    const start = parent === nodes[at - 1].variable ? "" : `,\n      (${parent})`;
    return start + (!type.directed ? link : forward ? `${link}>` : `<${link}`) + node;
  });
  const items = [
    ...groups.map(({ variable, column, alias }) => `${variable}.${quoted(column.name)} AS ${alias}`),
    ...measures.map(
      ({ variable, column, call, alias }) => `${call}(${variable}.${quoted(column.name)}) AS ${alias}`,
    ),
    repeats ? `count(DISTINCT ${last}) AS n` : "count(*) AS n",
  ];
  const tests = filters.map((filter) =>
    cypherTest(`${filter.variable}.${quoted(filter.column.name)}`, filter),
  );
  const lines = [
    `MATCH ${pattern.join("")}`,
    ...where(tests),
    `RETURN ${items.join(", ")}`,
    `ORDER BY n DESC ${LIMIT}`,
  ];
  return { text: lines.join("\n") };
}

/** @param {Step[]} steps @returns {Written} */
function short(steps) {
  if (new Set(steps.map((step) => step.label)).size < steps.length)
    return { reason: "The short form has each label once." };
  /** @param {{ name: string }} named */
  const word = ({ name }) =>
    /^(?!explain$|profile$|match$|select$|with$|return$|optional$)\w+$/i.test(name)
      ? name
      : `\`${name.replaceAll("`", "``")}\``;
  /** @param {Column} column */
  const item = (column) => `${word(column.table)}.${word(column)}`;
  const hops = steps.flatMap(({ hop, label }) =>
    hop ? [hop.from.label, hop.type, label].map(word).join("-") : [],
  );
  const slices = steps.flatMap((step) =>
    step.filters.map((filter) => shortTest(item(filter.column), filter)),
  );
  if (slices.includes("")) return { reason: "The short form only compares a column with a value." };
  const items = [
    ...steps.flatMap((step) => step.groups.map(item)),
    ...steps.flatMap((step) =>
      step.measures.map(([call, column]) => `${call.toUpperCase()}(${item(column)})`),
    ),
    ...slices,
  ];
  return { text: `${hops.join(", ") || word(steps[0].label)}: ${items.join(", ") || "count(*)"}` };
}

/** @param {Step[]} steps @returns {Written} */
function sql(steps) {
  const { nodes, groups, measures, filters, repeats } = bind(steps);
  if (repeats) return { reason: "A join cannot repeat an edge." };
  /** @param {Table} table @param {string} variable */
  const aliased = (table, variable) =>
    name(table.name) + (table.name.toLowerCase() === variable ? "" : ` AS ${variable}`);
  const joins = nodes.map(({ variable, label, hop, parent, edge }) => {
    if (!hop) return `FROM ${aliased(label, variable)}`;
    const [near, far] = hop.forward ? hop.type.ends : hop.type.ends.toReversed();
    /** @param {Table["ends"][0]} end @param {string} vertex */
    const meets = (end, vertex) =>
      `${edge}.${name(end.column)} = ${vertex}.${name(end.label.id?.name ?? "")}`;
    return `JOIN ${aliased(hop.type, edge)} ON ${meets(near, parent)}\nJOIN ${aliased(label, variable)} ON ${meets(far, variable)}`;
  });
  const items = [
    ...groups.map(
      ({ variable, column, alias }) =>
        `${variable}.${name(column.name)}${alias === column.name ? "" : ` AS ${alias}`}`,
    ),
    ...measures.map(
      ({ variable, column, call, alias }) => `${call}(${variable}.${name(column.name)}) AS ${alias}`,
    ),
    "count(*) AS n",
  ];
  const order = groups.length ? [`GROUP BY ALL ORDER BY n DESC ${LIMIT}`] : [];
  const tests = filters.map((filter) => sqlTest(`${filter.variable}.${name(filter.column.name)}`, filter));
  return { text: [`SELECT ${items.join(", ")}`, ...joins, ...where(tests), ...order].join("\n") };
}

/** @param {Step[]} steps @returns {Written} */
function sparql(steps) {
  const { nodes, groups, measures, filters, repeats, last, fresh } = bind(steps);
  if (nodes.some((node) => node.filtersEdge && node.hop?.repeats)) return REPEATED;
  const triples = nodes.flatMap(({ variable, label, hop, parent, edge, filtersEdge }) => {
    const properties = [
      ...groups
        .filter((group) => group.variable === variable)
        .map(({ column, alias }) => `:${local(column.name)} ?${alias}`),
      ...measures
        .filter((one) => one.variable === variable)
        .map(({ column, value }) => `:${local(column.name)} ?${value}`),
    ];
    const own = `?${variable} ${[`a :${local(label.name)}`, ...properties].join(" ; ")}`;
    if (hop && filtersEdge) {
      const [from, to] = hop.forward ? [parent, variable] : [variable, parent];
      return [`?${from} ?${edge} ?${to}`, `?${edge} a :${local(hop.type.name)}`, own];
    }
    return hop
      ? [
          `?${parent} ${hop.forward ? "" : "^"}:${local(hop.type.name)}${hop.repeats ? "+" : ""} ?${variable}`,
          own,
        ]
      : [own];
  });
  for (const filter of filters) {
    const { variable, column } = filter;
    triples.push(sparqlTest(`?${variable} :${local(column.name)}`, `?${fresh(column.name)}`, filter));
  }
  const keys = groups.map(({ alias }) => `?${alias}`);
  const totals = measures.map(({ call, value, alias }) => `(${call.toUpperCase()}(?${value}) AS ?${alias})`);
  const items = [...keys, ...totals, `(COUNT(${repeats ? `DISTINCT ?${last}` : "*"}) AS ?n)`];
  const order = keys.length ? `\nGROUP BY ${keys.join(" ")} ORDER BY DESC(?n) ${LIMIT}` : "";
  return {
    text: `SELECT ${items.join(" ")} WHERE {\n${triples.map((triple) => `  ${triple} .\n`).join("")}}${order}`,
  };
}

/** @param {string[]} lines @returns {Written} */
function partitionQuery(lines) {
  return { text: `SELECT DISTINCT ?partition ?n WHERE {\n${lines.map((line) => `  ${line}\n`).join("")}}` };
}

/**
 * The vertices of one label that agree on a column.
 * @param {Step[]} steps
 * @returns {Written}
 */
function ccPartition(steps) {
  const columns = steps.flatMap((step) => step.groups);
  if (steps[0].filters.length) return UNFILTERED;
  if (steps.length > 1 || columns.length !== 1)
    return { reason: "A CC-partition takes one label, grouped by one column." };
  const constraint = string(`node[type=${JSON.stringify(steps[0].label.name)}].${local(columns[0].name)}`);
  const lines = [`GOLAP { ?analytic @CC-Partition ${constraint} . }`, "AGGREGATE { (?n, COUNT, {?node}) }"];
  return partitionQuery(lines);
}

/**
 * The first vertices of a path, or the paths themselves, grouped by the last.
 * @param {Step[]} steps
 * @param {boolean} wholePaths
 * @returns {Written}
 */
function pathPartition(steps, wholePaths) {
  const { nodes, filters, last, repeats } = bind(steps);
  if (filters.length) return UNFILTERED;
  if (steps.length < 2 || !isChain(steps) || repeats)
    return { reason: "This partition takes a path of one edge or more, with no branch or repeat." };
  const path = nodes.map(
    ({ variable, hop }) => `${hop ? `(${hop.forward ? "" : "^"}${local(hop.type.name)}) ` : ""}?${variable}`,
  );
  const first = nodes[0].variable;
  const lines = [
    `?path @regular-expression ${string(path.join(" "))} .`,
    `?path @groupBy ?${last} .`,
    ...(wholePaths ? [] : [`?path @partition-item 'distinct ?${first}' .`]),
    `GOLAP { ?analytic @${wholePaths ? "Path" : "PC"}-Partition ?path . }`,
    `AGGREGATE { (?n, COUNT, {?${wholePaths ? first : "node"}}) }`,
  ];
  return partitionQuery(lines);
}

/** @type {Record<string, (steps: Step[], schema: Schema) => Written>} */
export const FORMS = {
  Cypher: cypher,
  "Short form": short,
  SQL: sql,
  SPARQL: sparql,
  "CC-partition": ccPartition,
  "PC-partition": (steps) => pathPartition(steps, false),
  "Path partition": (steps) => pathPartition(steps, true),
};

/** @param {Table} label @param {Column[]} groups @returns {Step} */
export function start(label, groups = []) {
  return { label, groups, measures: [], filters: [] };
}

/**
 * The step at the other end of an edge type.
 * @param {Step} from
 * @param {Table} type
 * @returns {Step}
 */
export function extend(from, type, forward = type.ends[0].label === from.label) {
  return { ...start(type.ends[Number(forward)].label), hop: { from, type, forward, repeats: false } };
}
