// What the canvases share: the style sheet's colours by name, a time axis, and the probability's lane.

import { code, NO_SIGNAL, source } from "./sources.js";
import { filesIn } from "./time.js";

const RIGHT = 14;
export const LEFT = 96;

/** A stretch of time across a canvas: the pixel of a time, and the time of a pixel. */
export function axis(canvas, from, to) {
  const width = Math.max(1, canvas.clientWidth - LEFT - RIGHT);
  const scale = width / (to - from);
  const [x, time] = [(at) => LEFT + (at - from) * scale, (pixel) => from + (pixel - LEFT) / scale];
  return { from, to, width, scale, x, time };
}

export const colourOf = ({ verdict, kind }) => verdict ?? { warning: "event", added: "unsure" }[kind] ?? kind;
/** Fp1-Cz for FP1-CZ. */
export const pretty = (name) => name.replace(/\bFP(?=[12Z]\b)/g, "Fp").replace(/\b([A-Z][A-Zp]?)Z\b/g, "$1z");

export class Pen {
  #colours = {};

  constructor(canvas) {
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    const ratio = globalThis.devicePixelRatio;
    [canvas.width, canvas.height] = [Math.round(this.width * ratio), Math.round(this.height * ratio)];
    this.style = globalThis.getComputedStyle(canvas);
    this.context = canvas.getContext("2d");
    this.context.scale(ratio, ratio);
    Object.assign(this.context, { textBaseline: "middle", lineJoin: "round" });
  }

  use(colour, globalAlpha = 1) {
    const value = this.#colours[colour] ??= this.style.getPropertyValue(`--${colour}`);
    return Object.assign(this.context, { fillStyle: value, strokeStyle: value, globalAlpha });
  }

  /** A span of time, at least `narrowest` pixels wide. */
  band({ x, from, to }, [onset, end], top, height, colour, alpha = 1, narrowest = 1) {
    if (end < from || onset > to) return;
    const [left, right] = [Math.round(x(Math.max(onset, from))), Math.round(x(Math.min(end, to)))];
    const lacking = Math.max(0, narrowest - (right - left));
    this.use(colour, alpha).fillRect(left - Math.floor(lacking / 2), top, right - left + lacking, height);
  }

  /** Cut short with an ellipsis at `widest` pixels. Gives its width. */
  text(text, x, y, colour, { align = "left", bold = false, size = 12, widest = Infinity } = {}) {
    const context = this.use(colour);
    Object.assign(context, { textAlign: align, font: `${bold ? 600 : 400} ${size}px system-ui, sans-serif` });
    let shown = text;
    for (let n = text.length - 1; shown && context.measureText(shown).width > widest; n--) {
      shown = n > 0 ? `${text.slice(0, n)}…` : "";
    }
    context.fillText(shown, x, y);
    return context.measureText(shown).width;
  }

  label(text, y, colour = "faint", options = {}) {
    this.text(text, LEFT - 8, y, colour, { align: "right", widest: LEFT - 12, ...options });
  }

  /** Time that has nothing to draw, with its reason where there is room. */
  blank(time, span, top, height, reason) {
    this.band(time, span, top, height, "page");
    this.band(time, span, top, height, "gap", 0.22);
    const [left, right] = [time.x(Math.max(span[0], time.from)), time.x(Math.min(span[1], time.to))];
    const style = { align: "center", widest: right - left - 4 };
    if (reason && right - left > 28) this.text(reason, (left + right) / 2, top + height / 2, "faint", style);
  }
}

/** Calls `draw(x, first, stop, details)` for each column of pixels, with the bins of its file that it covers. */
export function eachColumn(time, { line, detailsOf }, binOf, draw) {
  for (const file of filesIn(line, [time.from, time.to])) {
    const details = detailsOf.get(file.id);
    const bin = details && binOf(details);
    if (!bin) continue;
    const [left, right] = [Math.max(file.offset, time.from), Math.min(file.offset + file.duration, time.to)]
      .map(time.x);
    for (let x = Math.round(left); x < Math.max(Math.round(right), Math.round(left) + 1); x++) {
      const [from, to] = [x, x + 1].map((edge) => (time.time(edge) - file.offset) / bin);
      const last = Math.ceil(file.duration / bin) - 1;
      const first = Math.max(0, Math.min(Math.floor(from), last));
      draw(x, first, Math.max(first + 1, Math.min(Math.floor(to), last + 1)), details);
    }
  }
}

/** The values with signal in some bins of a series, whose bins hold `width` values each. */
export function codesIn(text, first, stop, width = 1, place = 0) {
  const codes = [];
  for (let bin = first; bin < stop; bin++) codes.push(code(text, bin * width + place));
  return codes.filter((value) => value !== NO_SIGNAL);
}

/** Each column shows its highest second, so that no peak is lost. */
export function drawProbability(pen, time, view, top, height) {
  const whole = [time.from, time.to];
  pen.band(time, whole, top, height, "panel");
  eachColumn(time, view, (details) => details.probability && 1, (x, first, stop, { probability }) => {
    const highest = Math.max(-1, ...codesIn(probability, first, stop));
    const filled = highest < 0 ? height : Math.max(1, height * highest / 62);
    pen.use(...highest < 0 ? ["gap", 0.45] : ["accent", 0.75]).fillRect(x, top + height - filled, 1, filled);
  });
  pen.band(time, whole, Math.round(top + height * (1 - source.settings.threshold)), 1, "faint", 0.45);
}
