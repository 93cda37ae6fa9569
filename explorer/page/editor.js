// A text area over a coloured copy of its text, in which the place of an error can be marked.

import { fill, html } from "./dom.js";

const KEYWORDS =
  `select from where group by order having limit offset join left on as and or not in is null all distinct
  desc asc case when then else end with union match optional return skip explain filter prefix ask construct golap
  aggregate`.split(/\s+/);
/** Enough for colour in all the languages. Nothing depends on it. */
const TOKEN =
  /('(?:[^'\n]|'')*'|"[^"\n]*"|`[^`\n]*`)|([?$@][\w-]+)|(\b\d+(?:\.\d+)?\b)|(?<![.:\w])([A-Za-z]+)\b/g;
/** Colouring more at every key would make typing lag. */
const MOST_COLOURED = 20_000;

/** @param {string} text */
function coloured(text) {
  /** @type {(Node | string)[]} */
  const parts = [];
  let end = 0;
  for (const { 0: token, 1: string, 2: variable, 3: number, index } of text
    .slice(0, MOST_COLOURED)
    .matchAll(TOKEN)) {
    const kind =
      string || number
        ? "literal"
        : variable
          ? "variable"
          : KEYWORDS.includes(token.toLowerCase()) && "keyword";
    if (!kind) continue;
    parts.push(text.slice(end, index), html("span", { class: kind }, token));
    end = index + token.length;
  }
  return [...parts, text.slice(end)];
}

/**
 * The stretch of `text` that a message points at: by line and column, or else by a name that it quotes.
 * @param {string} text
 * @param {string} message
 */
function locate(text, message) {
  const [, line, column] = /\bline:? (\d+), column:? (\d+)/i.exec(message) ?? [];
  const lines = text.split("\n");
  if (line && Number(line) <= lines.length) {
    // The server counts characters, and a string counts halves of some.
    const before = [
      ...lines.slice(0, Number(line) - 1),
      [...lines[Number(line) - 1]].slice(0, Number(column) - 1).join(""),
    ];
    const start = before.join("\n").length;
    return [start, start + (/^([\p{L}\p{N}_?@]+|.)/u.exec(text.slice(start))?.[0].length ?? 0)];
  }
  const word = /unknown [\w ]+ `([^`]+)`/.exec(message)?.[1].toLowerCase();
  const found = [...text.matchAll(/[\p{L}\p{N}_]+/gu)].find((match) => match[0].toLowerCase() === word);
  return found && [found.index, found.index + found[0].length];
}

export class Editor {
  #copy = html("pre", { "aria-hidden": true });
  field = html("textarea", {
    "aria-label": "Query",
    placeholder: "SQL, Cypher, the short form, SPARQL or GOLAP",
    spellcheck: "false",
    autocapitalize: "off",
    autocomplete: "off",
  });
  element = html("div", { class: "editor" }, html("div", {}, this.#copy, this.field));

  /** @param {() => void} run */
  constructor(run) {
    this.field.addEventListener("input", () => this.mark(""));
    this.field.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
      event.preventDefault();
      run();
    });
  }

  get text() {
    return this.field.value;
  }

  set text(text) {
    if (text !== this.text) this.field.value = text;
    this.mark("");
  }

  /**
   * Writes at the cursor.
   * @param {string} text
   */
  insert(text) {
    const { selectionStart, selectionEnd } = this.field;
    const space = /[\w"')]$/.test(this.text.slice(0, selectionStart)) ? " " : "";
    this.field.setRangeText(space + text, selectionStart, selectionEnd, "end");
    this.field.focus();
    this.mark("");
  }

  /**
   * Marks where an error is, if its message tells.
   * @param {string} message
   */
  mark(message) {
    const { text } = this;
    const [start, end] = locate(text, message) ?? [];
    this.field.ariaInvalid = String(message !== "");
    // The last line break gives an empty last line its height.
    if (start === undefined) return fill(this.#copy, coloured(text), "\n");
    const mark = html("mark", {}, text.slice(start, end));
    fill(this.#copy, coloured(text.slice(0, start)), mark, coloured(text.slice(end)), "\n");
    this.field.setSelectionRange(start, start);
    mark.scrollIntoView({ block: "nearest" });
  }
}
