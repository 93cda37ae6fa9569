// Makes elements. A string is always a text node or an attribute's value, and never markup.

/** @typedef {Node | string | null | undefined | false} Child */
/**
 * @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => void)>} Attributes
 */

/** @param {Element} element @param {Attributes} attributes */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (name.startsWith("aria-") && typeof value === "boolean")
      element.setAttribute(name, String(value));
    else if (value === false || value === null || value === undefined) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
}

/** @param {Element} element @param {(Child | Child[])[]} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat().flatMap((child) => (child ? [child] : [])));
}

/**
 * Like `fill`, and the focus goes to whatever now has the `data-key` that had it.
 * @param {Element} element
 * @param {(Child | Child[])[]} children
 */
export function refill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  fill(element, ...children);
  if (!key) return;
  const keyed = /** @type {HTMLElement[]} */ ([...element.querySelectorAll("[data-key]:not(:disabled)")]);
  (keyed.find((other) => other.dataset.key === key) ?? keyed[0])?.focus({ preventScroll: true });
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {(Child | Child[])[]} children
 */
export function html(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  set(element, attributes);
  fill(element, ...children);
  return element;
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {(Child | Child[])[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  set(element, attributes);
  fill(element, ...children);
  return element;
}

/**
 * @param {Child | Child[]} content
 * @param {(button: HTMLButtonElement) => void} act
 * @param {Attributes} [attributes]
 */
export function button(content, act, attributes = {}) {
  const key = attributes["aria-label"] ?? (typeof content === "string" ? content : null);
  const element = html("button", { type: "button", "data-key": key, ...attributes }, content);
  element.addEventListener("click", () => act(element));
  return element;
}

const ICONS = {
  up: "M4 10l4-4 4 4",
  down: "M4 6l4 4 4-4",
  left: "M10 4L6 8l4 4",
  right: "M6 4l4 4-4 4",
  close: "M4.5 4.5l7 7m0-7l-7 7",
  plus: "M8 3v10M3 8h10",
  minus: "M3 8h10",
  fit: "M3 6V3h3m4 0h3v3m0 4v3h-3m-4 0H3v-3",
  play: "M5 3.5v9l7-4.5z",
  pause: "M5.5 4v8m5-8v8",
};

/**
 * @param {keyof typeof ICONS} shape
 * @param {string} label
 * @param {() => void} act
 * @param {Attributes} [attributes]
 */
export function iconButton(shape, label, act, attributes = {}) {
  const icon = svg("svg", { viewBox: "0 0 16 16", "aria-hidden": true }, svg("path", { d: ICONS[shape] }));
  return button(icon, act, { class: "icon", "aria-label": label, title: label, ...attributes });
}

/**
 * The attributes that make a shape a button.
 * @param {string} label
 * @param {() => void} act
 */
export function pressable(label, act) {
  /** @param {KeyboardEvent} event */
  const onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    act();
  };
  return { role: "button", tabindex: 0, "aria-label": label, "data-key": label, onclick: act, onkeydown };
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function select(label, options, chosen, choose) {
  const items = options.map(([value, text]) => html("option", { value, selected: value === chosen }, text));
  const list = html("select", { "aria-label": label, "data-key": label }, items);
  list.addEventListener("change", () => choose(list.value));
  return html("label", { class: "field" }, html("span", {}, label), list);
}

/**
 * Buttons of which one is pressed.
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function segments(label, options, chosen, choose) {
  const buttons = options.map(([value, text]) =>
    button(text, () => choose(value), { "aria-pressed": value === chosen }),
  );
  return html("div", { class: "segments", role: "group", "aria-label": label }, buttons);
}

/** @param {Child | Child[]} label @param {boolean} checked @param {(checked: boolean) => void} change */
export function checkbox(label, checked, change) {
  const box = html("input", { type: "checkbox", checked, onchange: () => change(box.checked) });
  const element = html("label", { class: "check" }, box, label);
  box.dataset.key = element.textContent;
  return element;
}

/** @param {string} title @param {(Child | Child[])[]} children */
export function section(title, ...children) {
  return html("section", { "aria-label": title }, html("h2", {}, title), ...children);
}

/**
 * What stands in for an answer.
 * @param {"empty" | "loading" | "error"} kind
 * @param {string} title
 * @param {Child} [detail]
 * @param {Child[]} actions
 */
export function notice(kind, title, detail, ...actions) {
  return html(
    "div",
    { class: `notice ${kind}`, role: kind === "error" ? "alert" : "status" },
    html("strong", {}, title),
    detail && html("p", {}, detail),
    actions.length > 0 && html("div", { class: "row" }, actions),
  );
}

/** @param {string} message */
export function toast(message) {
  const note = html("p", {}, message);
  document.getElementById("toast")?.replaceChildren(note);
  setTimeout(() => note.remove(), 3000);
}

const ruler = document.createElement("canvas").getContext("2d");
let family = "";

/**
 * The pixels that text takes in the page's font.
 * @param {string} text
 */
export function widthOf(text, size = 12, weight = 400) {
  if (!ruler) return 0.6 * size * text.length;
  family ||= getComputedStyle(document.body).fontFamily;
  ruler.font = `${weight} ${size}px ${family}`;
  return ruler.measureText(text).width;
}
