// Calls the server, with the token if there is one. Paths are relative, so a proxy may add a prefix.

import { Digits, bytes } from "./format.js";

/** @typedef {Record<string, unknown>} Row */
/** @typedef {{ route: string, views: string[], of?: string }} Route */
/** @typedef {{ text: string, milliseconds: number, cut: boolean }} Receipt */
/** @typedef {Route & { version: number, columns: string[], rows: Row[] }} Rows */
/**
 * @typedef {{ by: string[], across: string[], where: string[], only: string[], minus_version?: number }}
 * GraphRequest
 */
/**
 * @typedef {object} NodeLink
 * @property {{ version: number, undirected: string[], routes: Route[] }} graph
 * @property {{ id: number, label: string, side?: string, dimensions: Row, measures: Row }[]} nodes
 * @property {{ source: number, target: number, type: string, dimensions: Row, measures: Row }[]} edges
 */

const TOKEN = "graphcube-token";
/** More would freeze the tab. */
const MOST_ROW_BYTES = 16 << 20;
const MOST_GRAPH_BYTES = 64 << 20;

export class Failure extends Error {
  /** @param {string} message @param {number} status 0 if there was no answer. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** Says `refused` when the server wants another token. */
export const events = new EventTarget();

/** The token lasts as long as the tab. Where storage is blocked, it lasts until a reload. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

let token = storage()?.getItem(TOKEN) ?? "";

export function hasToken() {
  return token !== "";
}

/** @param {string} value */
export function setToken(value) {
  token = value;
  if (value) storage()?.setItem(TOKEN, value);
  else storage()?.removeItem(TOKEN);
}

/**
 * Keeps the digits of long numbers, such as ids and exact sums.
 * @param {string} text
 */
function parse(text) {
  if (!/[:,[]-?(\d{16}|[1-9][\d.]{18})/.test(text)) return JSON.parse(text);
  /** @param {string} _ @param {unknown} value @param {{ source?: string }} [context] */
  const revive = (_, value, context) => {
    const source = context?.source ?? "";
    const loses = typeof value === "number" && /^-?[\d.]{16,}$/.test(source) && String(value) !== source;
    return loses ? new Digits(source) : value;
  };
  return JSON.parse(text, revive);
}

/** @param {Response} response @param {number} most */
async function read(response, most) {
  const [reader, decoder] = [response.body?.getReader(), new TextDecoder()];
  let [text, size] = ["", 0];
  for (let part; (part = await reader?.read())?.value;) {
    text += decoder.decode(part.value, { stream: true });
    size += part.value.length;
    if (size > most) {
      await reader?.cancel();
      return { text, cut: true };
    }
  }
  return { text, cut: false };
}

/** @param {string} path @param {object} [body] @param {AbortSignal} [signal] @returns {Promise<Receipt>} */
async function send(path, body, signal, most = Infinity) {
  const began = performance.now();
  // A header holds bytes, one to a character.
  const bearer = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  const headers = { "content-type": "application/json", ...(token && { authorization: bearer }) };
  let response, received;
  try {
    response = await fetch(path, {
      method: body ? "POST" : "GET",
      headers,
      body: JSON.stringify(body),
      signal,
    });
    received = await read(response, most);
  } catch {
    throw new Failure(response ? "The answer broke off." : "The server cannot be reached.", 0);
  }
  if (response.ok) return { ...received, milliseconds: performance.now() - began };
  if (response.status === 401) events.dispatchEvent(new Event("refused"));
  const ours = response.headers.get("content-type")?.includes("json") && JSON.parse(received.text).error;
  throw new Failure(ours || `The server answered ${response.status}.`, response.status);
}

/** @param {string} path @param {object} [body] @param {AbortSignal} [signal] */
export async function call(path, body, signal) {
  const receipt = await send(path, body, signal);
  return { ...parse(receipt.text), milliseconds: receipt.milliseconds };
}

/**
 * The whole rows at the start of an answer. A `},{` inside a value leaves no JSON, so the one before is
 * tried.
 * @param {string} text
 */
function firstRows(text) {
  let end = text.length;
  for (let tries = 0; tries < 20 && (end = text.lastIndexOf("},{", end - 1)) > 0; tries++) {
    try {
      return parse(`${text.slice(0, end)}}]}`);
    } catch {
      continue;
    }
  }
  throw new Failure(`The answer has over ${bytes(MOST_ROW_BYTES)}. Add a LIMIT, or use the command.`, 413);
}

/** @param {string} path @param {object} request @param {AbortSignal} [signal] @returns {Promise<Rows & Receipt>} */
async function rows(path, request, signal) {
  const receipt = await send(path, request, signal, MOST_ROW_BYTES);
  return { ...(receipt.cut ? firstRows(receipt.text) : parse(receipt.text)), ...receipt };
}

/** @param {{ query: string, parameters?: unknown[], no_views?: boolean }} request @param {AbortSignal} [signal] */
export const query = (request, signal) => rows("api/query", request, signal);

/**
 * The rows behind a group or link, or its measures over time.
 * @param {object} request
 * @param {AbortSignal} [signal]
 */
export const members = (request, signal) => rows("api/members", request, signal);

const LISTS = {
  views: ["name", "kind", "of", "dimensions", "rows", "bytes", "hits"],
  versions: ["version", "created", "current", "views", "bytes"],
  queries: ["of", "dimensions", "queries", "last_asked"],
};

/**
 * One of the tables that describe the cube.
 * @param {keyof typeof LISTS} table
 * @param {string} rest Of the query.
 * @param {AbortSignal} [signal]
 */
export function list(table, rest, signal) {
  // An alias keeps its spelling even where the cube has a column such as `Name`.
  const columns = LISTS[table].map((column) => `"${column}" AS "${column}"`);
  return query({ query: `SELECT ${columns.join(", ")} FROM graphcube.${table} ${rest}` }, signal);
}

/** @param {GraphRequest} request @param {AbortSignal} [signal] @returns {Promise<NodeLink & Receipt>} */
export async function graph(request, signal) {
  const receipt = await send("api/graph", request, signal, MOST_GRAPH_BYTES);
  if (receipt.cut) {
    throw new Failure(`This graph has over ${bytes(MOST_GRAPH_BYTES)}. Slice it, or roll it up.`, 413);
  }
  return { ...parse(receipt.text), ...receipt };
}

/** One request at a time: a new one ends the last, and so its query on the server. */
export class Latest {
  #controller = new AbortController();

  next() {
    this.#controller.abort();
    this.#controller = new AbortController();
    return this.#controller.signal;
  }
}
