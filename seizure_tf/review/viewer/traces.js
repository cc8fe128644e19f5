// Drawing one page of EEG, under a strip that shows the probability around it.

import { axis, colourOf, drawProbability, LEFT, Pen, pretty } from "./pen.js";
import { sizeOf } from "./signal.js";
import { clock, filesIn, noSignalOf, overlap, recorded, spanOf, without } from "./time.js";

export const CONTEXT_S = 30;
export const STRIP_HEIGHT = 30;
// Texts have lanes of their own above and below the traces, so that none is printed over them.
const [TOP, BOTTOM] = [STRIP_HEIGHT + 18, 36];
// A trace is cut off this far from its line, so that one loose electrode does not hide the others.
const MOST_ROWS = 3;
const NOT_HELD = "The report does not hold this EEG. seizure-tf review shows all of it.";
const CHAIN_COLOURS = ["left", "left", "right", "right", "ink", "ink", "ecg"];

/** From a row's first edge to its last, its own or an event's. A warning's evidence lies at its onset. */
export function reachOf({ kind, onset, end, events }) {
  const edges = kind === "warning" ? [onset] : [onset, end, ...events.flatMap(spanOf)];
  return [Math.min(...edges), Math.max(...edges)];
}

export function pageAxes(canvas, { start, seconds, current }) {
  const [onset, end] = current ? reachOf(current) : [start - CONTEXT_S, start + seconds + CONTEXT_S];
  return {
    page: axis(canvas, start, start + seconds),
    strip: axis(canvas, Math.min(onset - CONTEXT_S, start), Math.max(end + CONTEXT_S, start + seconds)),
  };
}

function drawStrip(pen, strip, page, view) {
  const height = STRIP_HEIGHT - 10;
  drawProbability(pen, strip, view, 4, height);
  for (const row of view.rows) pen.band(strip, spanOf(row), height + 4, 4, colourOf(row));
  const [left, width] = [strip.x(page.from), strip.scale * (page.to - page.from)].map(Math.round);
  pen.use("ink").strokeRect(left + 0.5, 3.5, width - 1, height + 5);
  pen.label("Probability", 4 + height / 2);
}

function drawGrid(pen, page, { line, signal }, height) {
  const every = [1, 2, 5, 10, 30].find((step) => step * page.scale >= 70) ?? 60;
  const phase = line.clock ?? 0;
  for (let tick = Math.floor(page.from + phase); tick <= page.to + phase; tick++) {
    const time = tick - phase;
    for (let fifth = 0; fifth < (every > 1 ? 1 : 5); fifth++) {
      pen.band(page, [time + fifth / 5, time + fifth / 5], TOP, height, "faint", fifth ? 0.07 : 0.3);
    }
    if (time >= page.from && page.x(time) < pen.width - 84 && tick % every === 0) {
      pen.text(clock(line, time), page.x(time), TOP + height + 10, "faint", { align: "center" });
    }
  }
  const gaps = without([[page.from, page.to]], recorded(line));
  for (const span of gaps) pen.blank(page, span, TOP, height, "Not recorded");
  const error = signal.error ?? filesIn(line, [page.from, page.to]).find((file) => file.error)?.error;
  for (const span of without([[page.from, page.to]], [...gaps, ...signal.held])) {
    pen.blank(page, span, TOP, height, error ?? NOT_HELD);
  }
}

/** Texts along one lane, cut short and pushed along so that each has room. */
function drawLane(pen, page, labels, y) {
  const shown = labels.filter(({ time }) => time >= page.from && time < page.to);
  shown.sort((a, b) => a.time - b.time);
  let free = 0;
  shown.forEach(({ time, text, colour }, i) => {
    const right = page.x(page.to) + 10;
    const x = Math.min(Math.max(page.x(time) + 4, free), right - 40);
    const next = i + 1 < shown.length
      ? Math.max(page.x(shown[i + 1].time) - 4, x + (right - x) / (shown.length - i + 1), x + 90)
      : right;
    if (x >= free) {
      free = x + 8 + pen.text(text, x, y, colour, { bold: true, widest: Math.min(next, right) - x });
    }
  });
}

function drawMarks(pen, page, { line, rows, current, cursor }, height) {
  const above = [];
  for (const span of noSignalOf(line)) {
    pen.band(page, span, TOP, height, "gap", 0.14);
    if (overlap(span, [page.from, page.to]) > 0) {
      above.push({ time: Math.max(span[0], page.from), text: "no signal for the detector", colour: "faint" });
    }
  }
  for (const row of rows) {
    pen.band(page, spanOf(row), TOP, height, colourOf(row), row.id === current?.id ? 0.07 : 0.035);
    pen.band(page, spanOf(row), TOP - 2, 2, colourOf(row));
    for (const { alarm } of row.events.filter((event) => event.alarm !== undefined)) {
      pen.band(page, [alarm, alarm], TOP - 16, 16, "event");
      above.push({ time: alarm, text: "alarm", colour: "event" });
    }
  }
  for (const edge of current ? ["onset", "end"] : []) {
    pen.band(page, [current[edge], current[edge]], TOP - 16, height + 16, colourOf(current), 1, 2);
    above.push({ time: current[edge], text: edge, colour: colourOf(current) });
  }
  const notes = line.files.flatMap((file, n) => [
    ...n ? [{ time: file.offset, text: file.name.split("/").at(-1), colour: "faint" }] : [],
    ...(file.notes ?? []).map(([time, text]) => ({ time: time + file.offset, text, colour: "labelled" })),
  ]);
  for (const { time, colour } of notes) pen.band(page, [time, time], TOP, height + 3, colour, 0.6);
  drawLane(pen, page, above, TOP - 9);
  drawLane(pen, page, notes, TOP + height + 27);
  pen.band(page, [cursor, cursor], TOP, height + 3, "accent");
}

/** Negative is up. At a low rate the curve is a Catmull-Rom spline, so that fast rhythms keep their shape. */
function drawTrace({ context }, page, { start, rate, values }, baseline, spacing, microvolts) {
  const first = Math.max(0, Math.floor((page.from - start) * rate) - 1);
  const ys = values.slice(first, Math.max(first, Math.ceil((page.to - start) * rate) + 2))
    .map((value) => baseline + spacing * Math.max(-MOST_ROWS, Math.min(value / microvolts, MOST_ROWS)));
  const [left, dx] = [page.x(start + first / rate), page.scale / rate];
  const slope = (i) => (ys[i + 1] - ys[i - 1]) / 6 || 0;
  context.beginPath();
  ys.forEach((y, i) => {
    const x = left + i * dx;
    if (Number.isNaN(y)) return;
    if (!Number.isFinite(ys[i - 1])) context.moveTo(x, y);
    else if (dx < 1) context.lineTo(x, y);
    else context.bezierCurveTo(x - dx * 2 / 3, ys[i - 1] + slope(i - 1), x - dx / 3, y - slope(i), x, y);
  });
  context.stroke();
}

export function drawPage(canvas, view) {
  const pen = new Pen(canvas);
  const { page, strip } = pageAxes(canvas, view);
  const { signal: { rows, montage }, current, microvolts } = view;
  const height = pen.height - TOP - BOTTOM;
  drawStrip(pen, strip, page, view);
  drawGrid(pen, page, view, height);
  drawMarks(pen, page, view, height);
  if (!rows.length) return;

  let place = 0;
  const places = rows.map(({ chain }, i) => (place += i && chain !== rows[i - 1].chain ? 1.4 : 1));
  const spacing = height / (place + 1);
  const fired = (current?.onsetChannels?.length ? current.onsetChannels : current?.channels) ?? [];
  const firedNames = montage.startsWith("average") ? fired.flatMap((name) => name.split("-")) : fired;
  rows.forEach((row, i) => {
    const [y, isFired] = [TOP + places[i] * spacing, firedNames.includes(row.name)];
    const colour = montage.startsWith("recorded") && !row.ecg ? "ink" : CHAIN_COLOURS[row.chain];
    const name = montage.startsWith("recorded") ? row.name : pretty(row.name);
    pen.label(isFired ? `● ${name}` : name, y, colour, { bold: isFired, size: name.length > 10 ? 11 : 12 });
    pen.context.save();
    pen.context.beginPath();
    pen.context.rect(LEFT, TOP, page.width, height);
    pen.context.clip();
    pen.use(colour).lineWidth = 0.9;
    // The ECG is ten times the EEG, so it has a scale of its own.
    const scale = row.ecg ? sizeOf([row], 0.998) || microvolts : microvolts;
    for (const piece of row.pieces) drawTrace(pen, page, piece, y, spacing, scale);
    pen.context.restore();
  });
  pen.use("ink").fillRect(page.x(page.to) + 5, TOP + height - spacing, 2, spacing);
  pen.text(`${microvolts} µV`, pen.width - 4, TOP + height + 10, "ink", { align: "right", size: 11 });
}
