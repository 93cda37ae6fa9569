// The controls beside the picture. Each one only makes another place, and the address does the rest.

import { button, checkbox, html, iconButton, section, select } from "./dom.js";
import { amount, shorten } from "./format.js";
import { closePopup, menu, popup } from "./popup.js";
import { Schema, canGroup, coarser, finer, isText, isTime } from "./schema.js";
import { pickValues } from "./values.js";
import { describe, regrouped, rolledUp, sliced, tablesOf, titleColumn } from "./walk.js";

/** @import { Child } from "./dom.js" */
/** @import { Item } from "./popup.js" */
/** @import { Column, Table } from "./schema.js" */
/** @import { Place } from "./walk.js" */
/** @typedef {{ schema: Schema, place: Place, move: (place: Place) => void, tables: Table[] }} Context */

/**
 * Dimensions, and then the other columns, which no view has.
 * @param {Table[]} tables
 * @param {Column[]} used
 * @param {(column: Column) => void} choose
 * @returns {Item[]}
 */
export function columnItems(tables, used, choose) {
  const columns = tables.flatMap((table) => table.columns).filter((c) => canGroup(c) && !used.includes(c));
  const declared = tables.flatMap((table) => table.dimensions).filter((column) => columns.includes(column));
  return [...new Set([...declared, ...columns])].map((column) => ({
    heading: declared.includes(column)
      ? `Dimensions of ${column.table.name}`
      : `Other columns of ${column.table.name}`,
    text: column.name,
    note: column === column.table.id ? "id" : undefined,
    act: () => choose(column),
  }));
}

/** @param {Child} content @param {Child[]} buttons */
export function chip(content, ...buttons) {
  return html("div", { class: "chip" }, content, buttons);
}

/** @param {string} text @param {(opener: HTMLElement) => void} act */
export function adder(text, act) {
  return button(text, act, { class: "add", "aria-haspopup": "dialog" });
}

/** @param {Context} context @param {"by" | "across"} list */
function grouping({ place, move, tables }, list) {
  const columns = place[list];
  /** @param {Column[]} next */
  const regroup = (next) => move(regrouped(place, list, next));
  const chips = columns.map((column) => {
    const [below, above] = [finer(column), coarser(column)];
    const isFinest = !below || !columns.includes(below);
    return chip(
      html(
        "span",
        {},
        (tables.length > 2 || column.key !== column.name) && html("small", {}, `${column.table.name} `),
        column.name,
      ),
      below &&
        isFinest &&
        iconButton("down", `Drill down to ${below.name}`, () => regroup([...columns, below])),
      above &&
        isFinest &&
        iconButton("up", `Roll up to ${above.name}`, () => move(rolledUp(place, list, column))),
      iconButton("close", `Remove ${column.key}`, () => regroup(columns.filter((other) => other !== column))),
    );
  });
  const text =
    list === "by" ? "Add a dimension" : columns.length ? "Add a dimension of targets" : "Make a crossboid";
  const items = () => columnItems(tables, columns, (column) => regroup([...columns, column]));
  return [...chips, adder(text, (opener) => menu(opener, text, items()))];
}

/** @param {Context} context @param {Element} opener @param {string} old */
function editFilter({ place, move }, opener, old) {
  const field = html("input", {
    type: "text",
    value: old,
    "aria-label": "SQL condition",
    spellcheck: "false",
    size: 36,
  });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    closePopup();
    move({
      ...place,
      where: [...place.where.filter((other) => other !== old), field.value.trim()].filter(Boolean),
    });
  };
  const hint = html("p", { class: "hint" }, "A condition in SQL, about one label or edge type.");
  popup(
    { opener },
    "Filter",
    html("form", { onsubmit }, hint, field, html("button", { class: "primary" }, "Apply")),
  );
}

/** @param {Context} context */
function slicing(context) {
  const { place, move, tables } = context;
  /** @param {string} text @param {(opener: HTMLElement) => void} edit @param {Place} without */
  const editable = (text, edit, without) =>
    chip(
      button(shorten(text, 120), edit, { title: text }),
      iconButton("close", `Remove ${text}`, () => move(without)),
    );
  /** @param {HTMLElement} opener */
  const add = (opener) => {
    const items = columnItems(tables, [], (column) => {
      const slice = place.slices.find((other) => other.column === column && other.side === "is");
      pickValues(opener, place, slice ?? { column, side: "is", values: [] }, move);
    });
    menu(opener, "Add a slice", [
      { text: "A condition in SQL…", act: () => editFilter(context, opener, "") },
      ...items,
    ]);
  };
  return [
    ...place.slices.map((slice) =>
      editable(
        describe(slice),
        (opener) => pickValues(opener, place, slice, move),
        sliced(place, { ...slice, values: [] }),
      ),
    ),
    ...place.where.map((filter) => {
      const without = { ...place, where: place.where.filter((other) => other !== filter) };
      return editable(filter, (opener) => editFilter(context, opener, filter), without);
    }),
    adder("Add a slice", add),
  ];
}

/** @param {Context} context */
function stepping({ place, move, tables }) {
  /** @param {Column | undefined} step */
  const choose = (step) => move({ ...place, step, at: undefined });
  if (place.step)
    return chip(
      html("span", {}, place.step.key),
      iconButton("close", "Stop stepping", () => choose(undefined)),
    );
  const dimensions = tables.flatMap((table) => table.dimensions);
  const items = [...dimensions.filter(isTime), ...dimensions.filter((column) => !isTime(column))].map(
    (column) => ({
      heading: isTime(column) ? "Time" : "Other dimensions",
      text: column.key,
      act: () => choose(column),
    }),
  );
  return adder("Choose a dimension", (opener) => menu(opener, "Step through", items));
}

/**
 * For each label whose vertices are kept apart.
 * @param {Context} context
 */
function naming({ place, move }) {
  const ids = [...new Set([...place.by, ...place.across])].filter((column) => column === column.table.id);
  return ids.map((id) => {
    const { table } = id;
    const columns = [...new Set([id, ...table.columns.filter(isText)])];
    /** @param {string} key */
    const choose = (key) => {
      const others = place.names.filter((column) => column.table !== table);
      move({ ...place, names: [...others, ...columns.filter((column) => column.key === key)] });
    };
    const label = ids.length > 1 ? `${table.name} name` : "Name";
    return (
      columns.length > 1 &&
      select(
        label,
        columns.map((c) => [c.key, c.name]),
        (titleColumn(place, table) ?? id).key,
        choose,
      )
    );
  });
}

/** @param {Context} context */
function looks(context) {
  const { place, move, tables } = context;
  /** @param {boolean} ofEdges @returns {[string, string][]} */
  const measures = (ofEdges) =>
    Schema.amounts(tables.filter((t) => t.ends.length > 0 === ofEdges)).map((name) => [name, name]);
  const grouped = [...new Set([...place.by, ...place.across])].filter((column) => !column.table.ends.length);
  /** @type {[string, string][]} */
  const colours = [
    ["", "automatic"],
    ["*label", "label"],
    ["*cluster", "cluster"],
  ];
  for (const { key } of grouped) colours.push([key, key]);
  const counts = [...new Set(["15", "30", "60", "150", "300", place.top])].filter(Boolean);
  return [
    select("Size", measures(false), place.size, (size) => move({ ...place, size })),
    measures(true).length > 0 &&
      select("Weight", measures(true), place.weight, (weight) => move({ ...place, weight })),
    select("Colour", colours, place.colour, (colour) => move({ ...place, colour })),
    select(
      "Groups",
      [
        ["", "automatic"],
        ...counts.map((count) => /** @type {[string, string]} */ ([count, `up to ${count}`])),
      ],
      place.top,
      (top) => move({ ...place, top }),
    ),
    select(
      "Pick",
      [
        ["", "the busiest"],
        ["size", "the largest"],
      ],
      place.rank,
      (rank) => move({ ...place, rank }),
    ),
    ...naming(context),
  ];
}

/**
 * Leaving a label out takes its edge types with it.
 * @param {Context} context
 */
function keeping({ schema, place, move, tables }) {
  return schema.tables.map((table) => {
    const label = [html("span", {}, table.name), html("small", {}, amount(table.rows))];
    const others = tables.filter(
      (other) => other !== table && !other.ends.some((end) => end.label === table),
    );
    const box = checkbox(label, tables.includes(table), (on) => {
      const only = tablesOf(schema, { ...place, only: on ? [...tables, table] : others });
      move({ ...place, only: only.length === schema.tables.length ? [] : only });
    });
    box.querySelector("input")?.toggleAttribute("disabled", !others.length);
    return box;
  });
}

/**
 * @param {Schema} schema
 * @param {Place} place
 * @param {(place: Place) => void} move
 */
export function panel(schema, place, move) {
  const context = { schema, place, move, tables: tablesOf(schema, place) };
  const boxes = keeping(context);
  return [
    section(place.across.length ? "Group sources by" : "Group by", grouping(context, "by")),
    section(place.across.length ? "Group targets by" : "Across", grouping(context, "across")),
    section("Slices", slicing(context)),
    schema.dimensions.length > 0 && section("Step through", stepping(context)),
    section("Picture", looks(context)),
    schema.tables.length > 2 &&
      section(
        "Labels",
        boxes.filter((_, at) => !schema.tables[at].ends.length),
      ),
    schema.tables.length > 2 &&
      section(
        "Edge types",
        boxes.filter((_, at) => schema.tables[at].ends.length),
      ),
  ];
}
