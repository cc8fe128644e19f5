// Drawing one page of EEG, under a strip that shows the probability around it. traces.py packs the signal.

export const CONTEXT_S = 30;
export const STRIP_HEIGHT = 34;
const [LEFT, RIGHT, TOP, BOTTOM] = [84, 58, STRIP_HEIGHT + 22, 20];
const NO_SIGNAL = 63;
// A trace is cut off this far from its line, so that one loose electrode does not hide the others.
const MOST_ROWS = 3;

export function clock(seconds) {
  const whole = Math.round(Math.max(seconds, 0));
  const [minutes, rest] = [Math.floor(whole / 60) % 60, whole % 60].map((n) => String(n).padStart(2, "0"));
  return `${Math.floor(whole / 3600)}:${minutes}:${rest}`;
}

/** The place of a second among those that the page holds, or -1. */
export function placeOf({ clips }, second) {
  let before = 0;
  for (const [from, to] of clips) {
    if (second >= from && second < to) return before + second - from;
    before += to - from;
  }
  return -1;
}

const code = (text, at) => text.charCodeAt(at) - 63;

/** One second of one channel in µV, NaN where there is no signal. */
export function unpack(recording, second, channel) {
  const { rate, channels, samples } = recording;
  const values = new Float32Array(rate).fill(NaN);
  const place = placeOf(recording, second);
  if (place < 0) return values;
  const at = (place * channels.length + channel) * (rate + 3);
  const step = 2 ** ((code(samples, at) - 15) / 3);
  let sum = code(samples, at + 1) * 64 + code(samples, at + 2) - 2048;
  for (let i = 0; i < rate; i++) {
    const change = code(samples, at + 3 + i);
    if (change === NO_SIGNAL) sum = 0;
    else values[i] = step * (sum += change - 31);
  }
  return values;
}

/** From a case's first edge to its last, its own or an event's. */
export function extent({ kind, onset, end, events }) {
  const edges = kind === "warning" ? [onset] : [onset, end, ...events.flat()];
  return [Math.min(...edges), Math.max(...edges)];
}

/** A stretch of time across the canvas: the pixel of a time, and the time of a pixel. */
function axis(canvas, from, to) {
  const scale = (canvas.clientWidth - LEFT - RIGHT) / (to - from);
  return { from, to, x: (time) => LEFT + (time - from) * scale, time: (x) => from + (x - LEFT) / scale };
}

export function axes(canvas, { start, seconds, current }) {
  const [onset, end] = current ? extent(current) : [start - CONTEXT_S, start + seconds + CONTEXT_S];
  return {
    page: axis(canvas, start, start + seconds),
    strip: axis(canvas, Math.min(onset - CONTEXT_S, start), Math.max(end + CONTEXT_S, start + seconds)),
  };
}

/** The canvas, with the style sheet's colours by name. */
class Pen {
  constructor(canvas) {
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [this.width, this.height].map((n) =>
      Math.round(n * globalThis.devicePixelRatio)
    );
    this.style = globalThis.getComputedStyle(canvas);
    this.context = canvas.getContext("2d");
    this.context.scale(globalThis.devicePixelRatio, globalThis.devicePixelRatio);
    Object.assign(this.context, { textBaseline: "middle", lineJoin: "round" });
  }

  use(colour, globalAlpha = 1) {
    const value = this.style.getPropertyValue(`--${colour}`);
    return Object.assign(this.context, { fillStyle: value, strokeStyle: value, globalAlpha });
  }

  band({ x, from, to }, [onset, end], top, height, colour, alpha) {
    if (end < from || onset > to) return;
    const left = Math.round(x(Math.max(onset, from)));
    this.use(colour, alpha).fillRect(left, top, Math.max(1, Math.round(x(Math.min(end, to))) - left), height);
  }

  text(text, x, y, colour, textAlign = "left", weight = "normal", widest = undefined) {
    Object.assign(this.use(colour), { textAlign, font: `${weight} 12px system-ui, sans-serif` })
      .fillText(text, x, y, widest);
  }
}

const colourOf = ({ verdict, kind }) => verdict ?? (kind === "warning" ? "event" : kind);

function drawStrip(pen, strip, page, recording, { cases }) {
  const height = STRIP_HEIGHT - 8;
  const step = Math.ceil((strip.to - strip.from) / 2000);
  pen.band(strip, [Math.max(0, strip.from), recording.duration], 2, height, "paper");
  for (let second = Math.floor(strip.from); second < strip.to; second += step) {
    const value = code(recording.probabilities, placeOf(recording, second));
    const filled = value < NO_SIGNAL ? height * value / 62 : height;
    const [colour, alpha] = value < NO_SIGNAL ? ["curve", 0.55] : ["no-signal", 0.4];
    pen.band(strip, [second, second + step], 2 + height - filled, filled, colour, alpha);
  }
  pen.band(
    strip,
    [strip.from, strip.to],
    Math.round(2 + height * (1 - recording.threshold)),
    1,
    "faint",
    0.6,
  );
  for (const c of cases) pen.band(strip, [c.onset, c.end], height + 3, 4, colourOf(c));
  pen.use("ink").strokeRect(strip.x(page.from), 1, strip.x(page.to) - strip.x(page.from), height + 7);
  pen.text("probability", LEFT - 8, STRIP_HEIGHT / 2, "faint", "right");
}

function drawGrid(pen, page, recording, height) {
  const every = Math.ceil(70 / (page.x(1) - page.x(0)));
  let absent = 0;
  for (let second = Math.floor(page.from); second <= page.to; second++) {
    if (second < page.to && placeOf(recording, second) < 0) {
      pen.band(page, [second, second + 1], TOP, height, "no-signal", 0.3);
      absent += second < recording.duration;
    }
    for (let fifth = 0; fifth < (every > 1 ? 1 : 5); fifth++) {
      pen.band(page, [second + fifth / 5, second + fifth / 5], TOP, height, "faint", fifth ? 0.08 : 0.4);
    }
    if (second >= page.from && second % every === 0) {
      pen.text(clock(second), page.x(second), TOP + height + 11, "faint", "center");
    }
  }
  if (absent) pen.text("The page holds no signal for the grey time.", LEFT + 8, TOP + 10, "ink");
}

function drawMarks(pen, page, recording, { cases, current, cursor }, height) {
  const label = (text, time, y, colour) => {
    if (time >= page.from && time <= page.to) pen.text(text, page.x(time) + 5, y, colour, "left", "bold");
  };
  for (const span of recording.noSignal) pen.band(page, span, TOP, height, "no-signal", 0.2);
  for (const c of cases) {
    pen.band(page, [c.onset, c.end], TOP, height, colourOf(c), c.id === current?.id ? 0.08 : 0.04);
    for (const [onset, end, alarm] of c.events) {
      pen.band(page, [onset, end], TOP - 3, 3, "event");
      pen.band(page, [alarm, alarm], TOP, height, "event", 0.6);
      label("alarm", alarm, TOP + 8, "event");
    }
  }
  for (const [time, text] of recording.notes) {
    pen.band(page, [time, time], TOP, height, "annotated", 0.7);
    label(text, time, TOP + height - 8, "annotated");
  }
  for (const edge of current ? ["onset", "end"] : []) {
    if (current[edge] < page.from || current[edge] > page.to) continue;
    pen.use(colourOf(current)).fillRect(page.x(current[edge]) - 1, TOP - 18, 2, height + 18);
    label(edge, current[edge], TOP - 11, colourOf(current));
  }
  pen.band(page, [cursor, cursor], TOP, height + 3, "curve");
}

/** Negative is up. The curve is a Catmull-Rom spline, so that fast rhythms keep their shape at a low rate. */
function drawTrace(pen, page, recording, channel, baseline, spacing, microvolts) {
  const first = Math.floor(page.from);
  const ys = [];
  for (let second = first; second <= page.to; second++) {
    for (const value of unpack(recording, second, channel)) {
      ys.push(baseline + spacing * Math.max(-MOST_ROWS, Math.min(value / microvolts, MOST_ROWS)));
    }
  }
  const { context } = pen;
  const dx = (page.x(1) - page.x(0)) / recording.rate;
  const slope = (i) => (ys[i + 1] - ys[i - 1]) / 6 || 0;
  context.beginPath();
  ys.forEach((y, i) => {
    const x = page.x(first) + i * dx;
    if (Number.isNaN(y)) return;
    if (!Number.isFinite(ys[i - 1])) context.moveTo(x, y);
    else if (dx < 0.8) context.lineTo(x, y);
    else context.bezierCurveTo(x - dx * 2 / 3, ys[i - 1] + slope(i - 1), x - dx / 3, y - slope(i), x, y);
  });
  context.stroke();
}

export function draw(canvas, recording, view) {
  const pen = new Pen(canvas);
  const { page, strip } = axes(canvas, view);
  const { channels, chains } = recording;
  const height = pen.height - TOP - BOTTOM;
  drawStrip(pen, strip, page, recording, view);
  drawGrid(pen, page, recording, height);
  drawMarks(pen, page, recording, view, height);

  let row = 0;
  const rows = chains.map((chain, i) => (row += i && chain !== chains[i - 1] ? 1.4 : 1));
  const spacing = height / (row + 1);
  channels.forEach((name, channel) => {
    const fired = view.current?.channels.includes(channel);
    const [colour, y] = [fired ? "fired" : "ink", TOP + rows[channel] * spacing];
    pen.text(fired ? `● ${name}` : name, LEFT - 8, y, colour, "right", fired ? "bold" : "normal", LEFT - 10);
    pen.context.save();
    pen.context.beginPath();
    pen.context.rect(LEFT, TOP, pen.width - LEFT - RIGHT, height);
    pen.context.clip();
    pen.use(colour).lineWidth = 0.9;
    drawTrace(pen, page, recording, channel, y, spacing, view.microvolts);
    pen.context.restore();
  });
  const [x, y] = [pen.width - RIGHT + 6, TOP + height - spacing];
  pen.use("ink").fillRect(x, y, 2, spacing);
  pen.text(`${view.microvolts} µV`, x + 5, y + spacing / 2, "ink", "left", "normal", RIGHT - 12);
}
