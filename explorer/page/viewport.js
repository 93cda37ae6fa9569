// Pan and zoom, by mouse, wheel, touch and keys. A point is drawn at `x + zoom * point.x`, and likewise for
// y.

/** @import { Point } from "./layout.js" */
/** @typedef {(dx: number, dy: number) => void} Drag */

/** A press that moves fewer pixels is a click. */
const SLACK = 4;

export class Viewport {
  x = 0;
  y = 0;
  zoom = 1;
  /** @type {Map<number, Point>} */
  #pointers = new Map();
  /** @type {Drag | undefined} */
  #drag;
  #moved = false;
  #pending = 0;

  /**
   * @param {SVGSVGElement} surface
   * @param {() => void} draw
   * @param {(target: Element) => Drag | undefined} grab Lets something on the surface be dragged instead.
   */
  constructor(surface, draw, grab) {
    this.surface = surface;
    this.draw = draw;
    surface.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      if (event.isPrimary) this.#pointers.clear();
      this.#pointers.set(event.pointerId, this.#local(event));
      [this.#drag, this.#moved] = [grab(/** @type {Element} */ (event.target)), false];
    });
    surface.addEventListener("pointermove", (event) => this.#move(event));
    for (const type of /** @type {const} */ (["pointerup", "pointercancel"])) {
      surface.addEventListener(type, (event) => this.#pointers.delete(event.pointerId));
    }
    // The end of a drag is no click.
    surface.addEventListener("click", (event) => this.#moved && event.stopPropagation(), true);
    surface.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    surface.addEventListener("keydown", (event) => this.#key(event));
  }

  /** @param {MouseEvent} event */
  #local(event) {
    const box = this.surface.getBoundingClientRect();
    return { x: event.clientX - box.left, y: event.clientY - box.top };
  }

  #changed() {
    cancelAnimationFrame(this.#pending);
    this.#pending = requestAnimationFrame(this.draw);
  }

  /** @param {PointerEvent} event */
  #move(event) {
    const [from, to] = [this.#pointers.get(event.pointerId), this.#local(event)];
    if (!from || !event.buttons || (!this.#moved && Math.hypot(to.x - from.x, to.y - from.y) < SLACK)) return;
    this.#moved = true;
    this.surface.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, to);
    const other = [...this.#pointers.values()].find((point) => point !== to);
    if (other) {
      this.scale(
        Math.hypot(to.x - other.x, to.y - other.y) / (Math.hypot(from.x - other.x, from.y - other.y) || 1),
        other,
      );
    } else if (this.#drag) {
      this.#drag((to.x - from.x) / this.zoom, (to.y - from.y) / this.zoom);
      this.#changed();
    } else {
      this.pan(to.x - from.x, to.y - from.y);
    }
  }

  /** @param {WheelEvent} event */
  #wheel(event) {
    event.preventDefault();
    // A pinch on a trackpad comes as small steps with the control key.
    const speed = event.deltaMode ? 0.05 : event.ctrlKey ? 0.01 : 0.002;
    this.scale(Math.exp(-event.deltaY * speed), this.#local(event));
  }

  /** @param {KeyboardEvent} event */
  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const way = direction(event);
    if (way && event.shiftKey) this.pan(-60 * way.x, -60 * way.y);
    else if (event.key === "+" || event.key === "=") this.scale(1.4);
    else if (event.key === "-") this.scale(1 / 1.4);
    else if (event.key === "0") this.reset();
    else return;
    event.preventDefault();
  }

  /** @param {number} dx @param {number} dy */
  pan(dx, dy) {
    [this.x, this.y] = [this.x + dx, this.y + dy];
    this.#changed();
  }

  /** @param {number} factor */
  scale(factor, around = { x: this.surface.clientWidth / 2, y: this.surface.clientHeight / 2 }) {
    const by = Math.max(0.4, Math.min(30, this.zoom * factor)) / this.zoom;
    this.zoom *= by;
    this.pan((this.x - around.x) * (by - 1), (this.y - around.y) * (by - 1));
  }

  reset() {
    if (this.x === 0 && this.y === 0 && this.zoom === 1) return;
    this.zoom = 1;
    this.pan(-this.x, -this.y);
  }
}

/**
 * The way that an arrow key points.
 * @param {KeyboardEvent} event
 * @returns {Point | undefined}
 */
export function direction({ key }) {
  return {
    ArrowLeft: { x: -1, y: 0 },
    ArrowRight: { x: 1, y: 0 },
    ArrowUp: { x: 0, y: -1 },
    ArrowDown: { x: 0, y: 1 },
  }[key];
}
