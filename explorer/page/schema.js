// The cube's labels, edge types, columns and hierarchies, as `/api/schema` gives them.

/**
 * @typedef {object} Column
 * @property {Table} table
 * @property {string} name
 * @property {string} type Arrow's name for it.
 * @property {string} key As `--by` takes it: bare, or after its table where the bare name would mean another
 * column too.
 */
/** @typedef {{ name: string, function: string, column: string | null }} Measure */
/**
 * @typedef {object} Table
 * @property {string} name
 * @property {number} rows
 * @property {Column[]} columns Its own.
 * @property {{ name: string, type: string }[]} flat As SQL sees them, with those of an edge's ends.
 * @property {Column[]} titles Those that may name a vertex, the likeliest first.
 * @property {Column[]} dimensions
 * @property {Column[][]} hierarchies Finest level first.
 * @property {Measure[]} measures
 * @property {Column | undefined} id Of a label.
 * @property {{ label: Table, column: string }[]} ends Of an edge type.
 * @property {boolean} directed
 * @property {string | null} type An edge type's other name in patterns.
 */
/**
 * @typedef {{ name: string, kind: string, of: string, dimensions: string, rows: number, bytes: number, hits:
 * number }} View
 */

/** @param {string} a @param {string} b */
const same = (a, b) => a.toLowerCase() === b.toLowerCase();

/** @template {{ name: string }} T @param {T[]} all @param {string} name */
function named(all, name) {
  return all.find((one) => one.name === name) ?? all.find((one) => same(one.name, name));
}

/** @param {Column} column */
export const isNumber = (column) => /^(U?Int|Float|Decimal)/.test(column.type);
/** @param {Column} column */
export const isText = (column) => column.type.includes("Utf8") && canGroup(column);
/** @param {Column} column */
export const canGroup = (column) => !/List|Struct|Map|Union|Binary/.test(column.type);

/**
 * By its type, or by a name like `year` or `created_month`.
 * @param {{ name: string, type: string }} column
 */
export function isTime(column) {
  const words = column.name.replace(/([a-z])([A-Z])/g, "$1_$2");
  const byName = /(^|[_ ])(decade|year|quarter|month|week|weekday|day|date|hour|time)$/i.test(words);
  return byName || /^(Date|Time)/.test(column.type);
}

/**
 * Whether a measure of a whole is the sum of its parts'.
 * @param {Table} table
 * @param {string} measure
 */
export function adds(table, measure) {
  return table.measures.some((one) => one.name === measure && ["count", "sum"].includes(one.function));
}

/**
 * Goes by their names. A dimension is shared by many vertices, so it must be called a name outright.
 * @param {Table} label
 */
function titlesOf(label) {
  /** @param {string} text */
  const plain = (text) => text.toLowerCase().replace(/[ _-]/g, "");
  const sure = ["displayname", "fullname", "name", "title", `${plain(label.name)}name`];
  const likely = ["username", "screenname", "login", "code", "iata", "label", "lastname", "firstname"];
  return [...sure, ...likely, "email", "desc", "description"].flatMap((word) =>
    label.columns.filter(
      (c) => isText(c) && plain(c.name) === word && (sure.includes(word) || !label.dimensions.includes(c)),
    ),
  );
}

/**
 * The level below (-1) or above (1) in the first hierarchy that has one.
 * @param {Column} column
 * @param {number} step
 */
function level(column, step) {
  const around = column.table.hierarchies.filter((levels) => levels.includes(column));
  return around.map((levels) => levels[levels.indexOf(column) + step]).find(Boolean);
}

/** @param {Column} column */
export const finer = (column) => level(column, -1);
/** @param {Column} column */
export const coarser = (column) => level(column, 1);

/**
 * A table's dimensions and those of its ends, by the names that its views use.
 * @param {Table} table
 */
export function latticeOf(table) {
  const all = [...new Set([...table.ends.map((end) => end.label), table])].flatMap(
    (owner) => owner.dimensions,
  );
  /** @param {Column} column */
  const clashes = (column) =>
    all.some((other) => other.table !== column.table && same(other.name, column.name));
  return new Map(
    all.map((column) => [clashes(column) ? `${column.table.name}.${column.name}` : column.name, column]),
  );
}

export class Schema {
  /** @param {{ name: string, version: number, tables: any[] }} answer */
  constructor(answer) {
    this.name = answer.name;
    this.version = answer.version;
    /** @type {Table[]} */
    this.tables = answer.tables.map((given) => ({ ...given, ends: [] }));
    this.tables.forEach((table, at) => this.#link(table, answer.tables[at]));
    this.labels = this.tables.filter((table) => table.ends.length === 0);
    this.types = this.tables.filter((table) => table.ends.length > 0);
    this.columns = this.tables.flatMap((table) => table.columns);
    this.dimensions = this.tables.flatMap((table) => table.dimensions);
    for (const column of this.columns) {
      const [first, ...others] = this.find(column.name);
      if (first !== column || others.length) column.key = `${column.table.name}.${column.name}`;
    }
  }

  /**
   * Turns names into what they name.
   * @param {Table} table
   * @param {any} given
   */
  #link(table, given) {
    /** @type {{ name: string, type: string, own: boolean }[]} */
    const columns = given.columns;
    table.columns = columns.filter((c) => c.own).map(({ name, type }) => ({ table, name, type, key: name }));
    /** @param {string[]} names */
    const own = (names) => names.flatMap((name) => named(table.columns, name) ?? []);
    table.dimensions = own(given.dimensions);
    table.hierarchies = given.hierarchies.map(own);
    table.id = given.id ? named(table.columns, given.id) : undefined;
    table.flat = columns;
    table.titles = table.id ? titlesOf(table) : [];
    for (const end of [given.from, given.to].filter(Boolean)) {
      table.ends.push({ label: this.table(end.vertex) ?? table, column: end.column });
    }
  }

  /** @param {string} name */
  table(name) {
    return named(this.tables, name);
  }

  /**
   * The columns that a key names, by the rules of `--by`.
   * @param {string} key
   */
  find(key) {
    const having = this.tables.flatMap((table) => named(table.columns, key) ?? []);
    const declared = having.filter(
      (column) => this.dimensions.includes(column) || column.table.id === column,
    );
    if (having.length) return declared.length ? declared : having;
    const owners = this.tables.filter((table) => same(key.slice(0, table.name.length + 1), `${table.name}.`));
    return owners.flatMap((table) => named(table.columns, key.slice(table.name.length + 1)) ?? []);
  }

  /**
   * The names of the measures of `tables` that are numbers.
   * @param {Table[]} tables
   */
  static amounts(tables) {
    const numeric = tables.flatMap((table) =>
      table.measures.filter((measure) => {
        const column = named(table.columns, measure.column ?? "");
        return !["min", "max"].includes(measure.function) || (column && isNumber(column));
      }),
    );
    return [...new Set(numeric.map((measure) => measure.name))];
  }
}
