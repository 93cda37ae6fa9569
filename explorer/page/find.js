// Finds a group of the present graph, drawn or not, or any vertex of the cube by its id or name.

import * as api from "./api.js";
import { fill, html } from "./dom.js";
import { amount, name, shorten, textOf } from "./format.js";
import { entries, popup } from "./popup.js";
import { fullName, groupKey, idName } from "./scene.js";
import { canGroup, isText } from "./schema.js";
import { CLOSED, START, around, titleColumn, typesAt } from "./walk.js";

/** @import { Item } from "./popup.js" */
/** @import { Group } from "./scene.js" */
/** @import { Column, Schema } from "./schema.js" */
/** @import { Place } from "./walk.js" */

const MOST_FOUND = 8;
const PAUSE = 200;

/**
 * Those that equal the text come first.
 * @param {Group[]} groups
 * @param {string} wanted In lower case.
 */
function groupsLike(groups, wanted) {
  /** @param {Group} group */
  const texts = (group) =>
    [group.name, fullName(group), ...group.values.map(([, value]) => textOf(value) ?? "")].map((text) =>
      text.toLowerCase(),
    );
  const found = groups.filter((group) => texts(group).some((text) => text.includes(wanted)));
  const exact = found.filter((group) => texts(group).includes(wanted));
  return [...new Set([...exact, ...found])];
}

/**
 * A vertex with its edges, or alone if its label has none.
 * @param {Schema} schema
 * @param {Place} place
 * @param {Column} id
 * @param {unknown} value
 * @returns {Place}
 */
function placeOf(schema, place, id, value) {
  const side = /** @type {const} */ (["src", "dst"]).find((side) => typesAt(schema, id.table, side).length);
  const open = groupKey(id.table, side ?? "is", [[id, value]]);
  if (side) return { ...around(schema, place, id, value, side), open };
  return {
    ...START,
    by: [id],
    only: [id.table],
    slices: [{ column: id, side: "is", values: [textOf(value)] }],
    open,
  };
}

/**
 * @param {Place} place
 * @param {Column} id
 * @param {string} wanted
 * @param {AbortSignal} signal
 */
async function verticesLike(place, id, wanted, signal) {
  const label = id.table;
  const title = titleColumn(place, label) ?? id;
  const columns = [...new Set([id, title, ...label.titles])];
  /** @param {Column} column */
  const text = (column) => `lower(CAST(${name(column.name)} AS VARCHAR))`;
  const tests = columns.map((column) =>
    isText(column) ? `strpos(${text(column)}, $1) > 0` : `${text(column)} = $1`,
  );
  const exact = columns.map((column) => `${text(column)} = $1`).join(" OR ");
  const query = `SELECT ${columns.map((column, at) => `${name(column.name)} AS __${at}`).join(", ")}
    FROM ${name(label.name)} WHERE ${tests.join(" OR ")}
    ORDER BY coalesce(${exact}, false) DESC, 1 LIMIT ${MOST_FOUND + 1}`;
  const { rows } = await api.query({ query, parameters: [wanted] }, signal);
  return rows.map((row) => {
    const texts = columns.map((_, at) => textOf(row[`__${at}`]) ?? "");
    const shown = (title !== id && texts[1]) || idName(label, row.__0);
    const reason = texts.find((text) => text !== shown && text.toLowerCase().includes(wanted));
    return { id, value: row.__0, shown, note: reason ?? (title === id ? "" : texts[0]) };
  });
}

/**
 * @param {Element} opener
 * @param {Schema} schema
 * @param {Place} place
 * @param {Group[]} groups
 * @param {(place: Place) => void} move
 */
export function openFinder(opener, schema, place, groups, move) {
  const latest = new api.Latest();
  const list = html("div", { class: "entries" });
  const search = html("input", {
    type: "search",
    placeholder: "A group, or a vertex's name or id",
    "aria-label": "Search",
    size: 34,
  });
  const grown = popup({ opener }, "Find", search, list);
  /** @param {Item[][]} lists @param {string | false} hint */
  const show = (lists, hint) => {
    const more =
      lists.some((items) => items.length > MOST_FOUND) && "There are more. Type on to narrow them down.";
    const focused = [...list.children].indexOf(/** @type {Element} */ (document.activeElement));
    const note = hint || more || (!lists.flat().length && "Nothing matches.");
    fill(
      list,
      entries(lists.flatMap((items) => items.slice(0, MOST_FOUND))),
      note && html("p", { class: "hint" }, note),
    );
    /** @type {HTMLElement | undefined} */ (list.children[focused])?.focus();
    grown();
  };
  const find = async () => {
    const [signal, wanted] = [latest.next(), search.value.trim().toLowerCase()];
    if (!wanted) return fill(list);
    const near = groupsLike(groups, wanted)
      .slice(0, MOST_FOUND + 1)
      .map((group) => ({
        heading: "In this graph",
        text: shorten(fullName(group), 60),
        note: { is: `count ${amount(group.count)}`, src: "source", dst: "target" }[group.side],
        act: () => move({ ...place, ...CLOSED, open: group.key }),
      }));
    show([near], "Looking for vertices…");
    await new Promise((resolve) => setTimeout(resolve, PAUSE));
    if (signal.aborted || !list.isConnected) return;
    try {
      const ids = schema.labels.flatMap(({ id }) => (id && canGroup(id) ? id : []));
      const found = await Promise.all(ids.map((id) => verticesLike(place, id, wanted, signal)));
      const far = found.map((vertices) =>
        vertices.map(({ id, value, shown, note }) => ({
          heading: `Vertices of ${id.table.name}`,
          text: shorten(shown, 60),
          note: shorten(note, 40),
          act: () => move(placeOf(schema, place, id, value)),
        })),
      );
      if (!signal.aborted) show([near, ...far], false);
    } catch (error) {
      if (!signal.aborted) show([near], api.messageOf(error));
    }
  };
  search.addEventListener("input", find);
  search.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    list.querySelector("button")?.click();
  });
}
