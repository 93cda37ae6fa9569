// A place in the cube in words, such as "airport by region where country = US".

import { counted, textOf } from "./format.js";
import { idOf } from "./scene.js";
import { describe, slicesOf, tablesOf } from "./walk.js";

/** @import { Group } from "./scene.js" */
/** @import { Schema } from "./schema.js" */
/** @import { Place, Slice } from "./walk.js" */

/**
 * @param {Schema} schema
 * @param {Place} place
 * @param {Group[]} groups Those of its answer, which know the names of vertices.
 */
export function headline(schema, place, groups) {
  const labels = tablesOf(schema, place).filter((one) => !one.ends.length);
  const subject =
    labels.length > 3 ? counted(labels.length, "label") : labels.map((label) => label.name).join(", ");
  const [by, across] = [place.by, place.across].map((columns) =>
    [...new Set(columns.map((c) => (c === c.table.id ? "vertex" : c.name)))].join(", "),
  );
  /** @param {Slice} slice */
  const named = (slice) => {
    const { column, side, values } = slice;
    const own =
      column === column.table.id && values.length === 1 ? groups.filter((g) => g.table === column.table) : [];
    const vertex = own.find((group) => textOf(idOf(group)) === values[0]);
    return vertex
      ? `${{ is: "vertex", src: "source", dst: "target" }[side]} = ${vertex.name}`
      : describe(slice);
  };
  const filters = [...slicesOf(place).map(named), ...place.where].join(" and ");
  const graph =
    subject + (by && ` by ${by}`) + (across && ` across ${across}`) + (filters && ` where ${filters}`);
  const since = place.since === "last" ? "the last version" : `version ${place.since}`;
  return place.since ? `Changes since ${since}: ${graph}` : graph;
}
