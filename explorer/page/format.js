// Values as people read them, and names and values as SQL and shells read them.

/** A number with more digits than a double holds. */
export class Digits {
  /** @param {string} text */
  constructor(text) {
    this.text = text;
  }

  toString() {
    return this.text;
  }

  toJSON() {
    return /** @type {any} */ (JSON).rawJSON(this.text);
  }
}

/** @param {unknown} value */
export function numberOf(value) {
  if (value instanceof Digits) return Number(value.text);
  return typeof value === "number" ? value : null;
}

/**
 * With every digit, and no decoration.
 * @param {unknown} value
 */
export function textOf(value) {
  if (value === null || value === undefined) return null;
  return typeof value === "object" && !(value instanceof Digits) ? JSON.stringify(value) : String(value);
}

const PLAIN = new Intl.NumberFormat("en", { maximumFractionDigits: 2 });
const SMALL = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/**
 * A measure, rounded.
 * @param {unknown} value
 */
export function amount(value) {
  if (value instanceof Digits) return PLAIN.format(/** @type {`${number}`} */ (value.text));
  if (typeof value !== "number") return textOf(value) ?? "NULL";
  return (Math.abs(value) < 1 ? SMALL : PLAIN).format(value);
}

/**
 * For legends: 12.3K.
 * @param {number} value
 */
export function brief(value) {
  // Three digits would make 5,571 into 5,570, which looks exact.
  if (Math.abs(value) >= 1000 && Math.abs(value) < 10_000) return PLAIN.format(Math.round(value));
  return (Math.abs(value) < 1000 ? SMALL : COMPACT).format(value);
}

/**
 * A change: +5.
 * @param {unknown} value
 * @param {(value: any) => string} write
 */
export function signed(value, write = amount) {
  return `${(numberOf(value) ?? 0) > 0 ? "+" : ""}${write(value)}`;
}

/** @param {number} share Of 1. */
export function percent(share) {
  const size = Math.abs(100 * share);
  if (size > 0 && size < 0.05) return "≈0%";
  return `${PLAIN.format(Number((100 * share).toFixed(size < 10 ? 1 : 0)))}%`;
}

/** @param {number} count @param {string} one */
export function counted(count, one, many = `${one}s`) {
  return `${amount(count)} ${count === 1 ? one : many}`;
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, count)) / 10));
  return `${SMALL.format(count / 1024 ** power)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
  return milliseconds < 999 ? `${Math.ceil(milliseconds)} ms` : `${SMALL.format(milliseconds / 1000)} s`;
}

/** @param {string} iso */
export function moment(iso) {
  return new Date(iso).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "long" });
}

/**
 * `in 3 hours`, or `2 days ago`.
 * @param {string} iso
 */
export function fromNow(iso) {
  const seconds = (Date.parse(iso) - Date.now()) / 1000;
  const units = /** @type {const} */ ([
    ["day", 86_400],
    ["hour", 3600],
    ["minute", 60],
  ]);
  const [unit, length] = units.find(([, length]) => Math.abs(seconds) >= 1.5 * length) ?? ["second", 1];
  return new Intl.RelativeTimeFormat("en", { numeric: "auto" }).format(Math.round(seconds / length), unit);
}

/** @param {string} text @param {number} most */
export function shorten(text, most) {
  const letters = [...text.slice(0, 2 * most + 2)];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}

const COLLATOR = new Intl.Collator("en", { numeric: true });

/**
 * Numbers by size, the rest as text, and NULL last.
 * @param {unknown} a
 * @param {unknown} b
 */
export function compare(a, b) {
  const [x, y] = [numberOf(a), numberOf(b)];
  if (x !== null && y !== null && x !== y) return x - y;
  const [first, second] = [textOf(a), textOf(b)];
  if (first === null || second === null) return Number(first === null) - Number(second === null);
  return COLLATOR.compare(first, second);
}

/** Words that SQL or Cypher may take for something other than a name. */
const RESERVED = new Set(
  `all and any array as asc between by call case cast contains create cross cube current_catalog current_date
  current_time current_timestamp current_user default delete desc distinct else end ends except exists explain
  false fetch for from full group having in inner intersect interval into is join lateral left like limit
  localtime localtimestamp match merge natural not null offset on optional or order outer profile return right
  rollup select session_user set skip some starts struct table then top trim true union unnest unwind user using
  values when where window with xor`.split(/\s+/),
);

/**
 * A name, in `quote` if it needs that.
 * @param {string} text
 */
export function name(text, quote = '"') {
  const bare = /^[A-Za-z][A-Za-z0-9_]*$/.test(text) && !RESERVED.has(text.toLowerCase());
  return bare ? text : quote + text.replaceAll(quote, quote + quote) + quote;
}

/**
 * An SQL literal of an Arrow `type`.
 * @param {string} text
 * @param {string} type
 */
export function literal(text, type) {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  if (type === "Boolean" && /^(true|false)$/.test(text)) return text;
  if (/^U?Int/.test(type) && /^-?\d+$/.test(text)) return text;
  // A bare 0.1 is a double, which equals neither the float nor the long decimal that prints like it.
  if (type === "Float32") return `CAST(${quoted} AS REAL)`;
  if (type === "Float64" && /^-?[\d.]+(e[-+]?\d+)?$/.test(text)) return text;
  const decimal = /^Decimal\d*(\(\d+, ?\d+\))$/.exec(type);
  return decimal ? `CAST(${quoted} AS DECIMAL${decimal[1]})` : quoted;
}

/**
 * One line for a POSIX shell.
 * @param {string[]} words
 */
export function shell(words) {
  /** @param {string} word */
  const quote = (word) => {
    if (/^[\w.,:/@+-]+$/.test(word)) return word;
    return word.includes("'") && !/["$`\\!]/.test(word) ? `"${word}"` : `'${word.replaceAll("'", "'\\''")}'`;
  };
  return words.map(quote).join(" ");
}
