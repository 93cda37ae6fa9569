// An aggregate graph as two tables, of its groups and of its links.

import { trendOf } from "./change.js";
import { button, html, notice } from "./dom.js";
import { numberOf, percent, signed } from "./format.js";
import { fullName, idOf } from "./scene.js";
import { measure, table } from "./table.js";
import { titleColumn } from "./walk.js";

/** @import { Actions } from "./details.js" */
/** @import { Group, Link, Scene } from "./scene.js" */
/** @import { Field } from "./table.js" */
/** @import { Place } from "./walk.js" */

/**
 * How a measure moved, in its own unit and as a share of what it was.
 * @param {string} name
 * @returns {Field<Group | Link>[]}
 */
function changeFields(name) {
  /** @param {Group | Link} row */
  const share = ({ change, measures }) => {
    const [by, now] = [numberOf(change?.[name]), numberOf(measures[name])];
    return by === null || now === null || by === now ? undefined : by / Math.abs(now - by);
  };
  /** @param {unknown} value @param {(value: any) => string} [write] */
  const show = (value, write) => (numberOf(value) === null ? null : signed(value, write));
  return [
    { name: "trend", of: (row) => trendOf(row, name) },
    { name: `${name} change`, of: (row) => row.change?.[name], show: (row) => show(row.change?.[name]) },
    { name: "relative", of: share, show: (row) => show(share(row), percent) },
  ];
}

/**
 * Every group and link as rows, for the table and for CSV.
 * @param {Place} place
 * @param {Scene} scene
 * @param {Actions} actions
 */
export function fieldsOf(place, { groups, links }, actions) {
  /** @template T @param {T[]} rows @param {(row: T) => Group | Link} part @returns {Field<T>[]} */
  const values = (rows, part, prefix = "") =>
    [...new Set(rows.flatMap((row) => part(row).values.map(([column]) => column)))].map((column) => ({
      name: prefix + column.key,
      of: (row) => part(row).values.find(([own]) => own === column)?.[1],
    }));
  /** @param {(Group | Link)[]} rows @returns {Field<Group | Link>[]} */
  const measures = (rows) =>
    [
      ...new Set(
        [...new Set(rows.map((row) => row.table))].flatMap((one) => one.measures.map(({ name }) => name)),
      ),
    ].map((name) => measure(name, (row) => row.measures[name]));
  /** @param {string} name @returns {Field<Group | Link>} */
  const opener = (name) => ({
    name,
    of: (row) => row.table.name,
    show: (row) => {
      const label = "key" in row ? fullName(row) : `${fullName(row.source)} to ${fullName(row.target)}`;
      return button(row.table.name, (shape) => actions.open(row, shape), {
        class: "text",
        "aria-label": `Open ${label}`,
      });
    },
  });
  /** @template T @param {T[]} rows @param {(row: T) => Group} part @returns {Field<T>[]} */
  const ends = (rows, part, prefix = "") => {
    const named = rows.some((row) => idOf(part(row)) !== undefined && titleColumn(place, part(row).table));
    return [
      ...(named ? [{ name: `${prefix}vertex`, of: (/** @type {T} */ row) => part(row).name }] : []),
      ...values(rows, part, prefix),
    ];
  };
  /** @type {Field<Group>[]} */
  const sides =
    groups[0]?.side === "is"
      ? []
      : [{ name: "side", of: ({ side }) => (side === "src" ? "source" : "target") }];
  /** @type {{ groups: Field<Group>[], links: Field<Link>[] }} */
  const fields = {
    groups: [
      opener("label"),
      ...sides,
      ...ends(groups, (group) => group),
      ...(place.since ? changeFields(place.size) : []),
      ...measures(groups),
    ],
    links: [
      opener("type"),
      ...ends(links, (link) => link.source, "src_"),
      ...ends(links, (link) => link.target, "dst_"),
      ...values(links, (link) => link),
      ...(place.since ? changeFields(place.weight) : []),
      ...measures(links),
    ],
  };
  return fields;
}

/** @param {Place} place @param {Scene} all @param {Actions} actions */
export function listing(place, all, actions) {
  const fields = fieldsOf(place, all, actions);
  const links = all.links.length ? table("Links", fields.links, all.links) : notice("empty", "No edges");
  return html(
    "div",
    { class: "tables" },
    html("section", {}, html("h2", {}, "Groups"), table("Groups", fields.groups, all.groups)),
    html("section", {}, html("h2", {}, "Links"), links),
  );
}
