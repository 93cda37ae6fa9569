// Takes an answer out of the page: as a picture, as data, or as the command that gives it.

import { html, set, svg, toast, widthOf } from "./dom.js";
import { numberOf, shell, textOf } from "./format.js";
import { popup } from "./popup.js";

/** @import { Item } from "./popup.js" */

/** A file has no style sheet, so these go onto each of its elements. */
const STYLES =
  `fill fill-opacity stroke stroke-width stroke-opacity stroke-dasharray stroke-linecap stroke-linejoin paint-order
  font-size font-weight text-anchor dominant-baseline`.split(/\s+/);
const MARGIN = 16;

/** @param {string} name @param {Blob} blob */
function save(name, blob) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {string} name @param {string} json */
export function saveJson(name, json) {
  save(`${name}.json`, new Blob([json], { type: "application/json" }));
}

/**
 * As the command writes it: text that a spreadsheet would run gets a `'` before it.
 * @param {unknown} value
 */
function csvCell(value) {
  const text = textOf(value) ?? "";
  const safe = numberOf(value) === null && /^[=+\-@\t\r]/.test(text) ? `'${text}` : text;
  // Some spreadsheets split at a semicolon or a tab, which would start a new cell within this one.
  return /[",;\t\r\n]/.test(safe) || value === "" ? `"${safe.replaceAll('"', '""')}"` : safe;
}

/** @template T @param {string} name @param {import("./table.js").Field<T>[]} fields @param {T[]} rows */
export function saveCsv(name, fields, rows) {
  const lines = [
    fields.map((field) => field.name),
    ...rows.map((row) => fields.map((field) => field.of(row))),
  ];
  save(
    `${name}.csv`,
    new Blob(
      lines.map((cells) => `${cells.map(csvCell).join(",")}\n`),
      { type: "text/csv" },
    ),
  );
}

/** @param {SVGSVGElement} picture */
function styledCopy(picture) {
  const copy = /** @type {SVGSVGElement} */ (picture.cloneNode(true));
  const copies = copy.querySelectorAll("*");
  picture.querySelectorAll("*").forEach((original, at) => {
    if (original.matches(".reach")) return copies[at].remove();
    const style = getComputedStyle(original);
    set(copies[at], { class: null, style: null, role: null, tabindex: null });
    for (const name of original.matches("g") ? [] : STYLES)
      copies[at].setAttribute(name, style.getPropertyValue(name));
  });
  return copy;
}

/**
 * The pictures one below the other, between a title and a note.
 * @param {string} title
 * @param {SVGSVGElement[]} pictures
 * @param {string} note
 */
function compose(title, pictures, note) {
  const { fontFamily, color, backgroundColor } = getComputedStyle(document.body);
  const widths = pictures.map((picture) => picture.width.baseVal.value);
  const width = Math.ceil(Math.max(...widths, widthOf(title, 16, 600), widthOf(note, 11))) + 2 * MARGIN;
  let y = 44;
  const parts = pictures.map((picture) => {
    const copy = styledCopy(picture);
    set(copy, { x: MARGIN, y });
    y += picture.height.baseVal.value;
    return copy;
  });
  const height = Math.ceil(y + 32);
  const sheet = svg(
    "svg",
    { width, height, viewBox: `0 0 ${width} ${height}`, "font-family": fontFamily, fill: color },
    svg("rect", { width, height, fill: backgroundColor }),
    svg("text", { x: MARGIN, y: 30, "font-size": 16, "font-weight": 600 }, title),
    parts,
    svg("text", { x: MARGIN, y: y + 16, "font-size": 11 }, note),
  );
  // XML has no way to hold most control characters.
  const text = new XMLSerializer()
    .serializeToString(sheet)
    .replace(/(?![\t\n\r])[\p{Cc}\ufffe\uffff]/gu, "\ufffd");
  return new Blob([text], { type: "image/svg+xml" });
}

/** @param {Blob} vector @returns {Promise<Blob | null>} */
async function rasterize(vector) {
  const image = html("img", { src: URL.createObjectURL(vector) });
  await image.decode().finally(() => URL.revokeObjectURL(image.src));
  const canvas = html("canvas", { width: 2 * image.width, height: 2 * image.height });
  canvas.getContext("2d")?.drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise((resolve) => canvas.toBlob(resolve));
}

/**
 * @param {string} name
 * @param {string} title
 * @param {() => SVGSVGElement[]} pictures
 * @param {string} note
 * @returns {Item[]}
 */
export function pictureItems(name, title, pictures, note) {
  const png = async () => {
    const blob = await rasterize(compose(title, pictures(), note)).catch(() => null);
    if (blob) save(`${name}.png`, blob);
    else toast("The browser cannot make a PNG of this. Try SVG.");
  };
  return [
    {
      heading: "Download",
      text: "Picture as SVG",
      act: () => save(`${name}.svg`, compose(title, pictures(), note)),
    },
    { heading: "Download", text: "Picture as PNG", act: png },
  ];
}

/**
 * A page that is not served securely has no clipboard, so there the text is shown.
 * @param {Element} opener
 * @param {string} text
 */
async function copy(opener, text) {
  try {
    await navigator.clipboard.writeText(text);
    toast("Copied.");
  } catch {
    const field = html("textarea", { readonly: true, rows: 5, "aria-label": "Text to copy" }, text);
    popup({ opener }, "Copy", html("p", { class: "hint" }, "Copy this:"), field);
    field.focus();
    field.select();
  }
}

/**
 * @param {Element} opener
 * @param {string[]} command
 * @param {string} path
 * @param {object} body
 * @param {boolean} withToken
 * @returns {Item[]}
 */
export function copyItems(opener, command, path, body, withToken) {
  const request = shell(["curl", new URL(path, location.href).href, "-d", JSON.stringify(body)]);
  // The token itself stays out of the clipboard.
  const curl = withToken ? `${request} -H "Authorization: Bearer $GRAPHCUBE_TOKEN"` : request;
  const texts = { "Copy the command": shell(command), "Copy as curl": curl, "Copy the link": location.href };
  return Object.entries(texts).map(([text, copied]) => ({
    heading: "Copy",
    text,
    act: () => copy(opener, copied),
  }));
}
