// Drawing a day: its events and verdicts, the probability, each hemisphere's trends, and the signal's quality.

import { axis, codesIn, colourOf, drawProbability, eachColumn, LEFT, Pen, pretty } from "./pen.js";
import { NO_SIGNAL } from "./sources.js";
import { clock, DAY_S, dayName, dayOf, extentOf, filesIn, gapsOf, lengthText, mean, spanOf } from "./time.js";
import { seenOf } from "./verdicts.js";

const N_BANDS = 40; // as signal.py packs them
const TICKS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600];
const SIDE_NAMES = { left: "Left", right: "Right", all: "All" };
// From dark to light, so that the order of the powers survives colour blindness and a grey print.
const HEAT = [[8, 8, 32], [44, 24, 110], [122, 34, 128], [206, 68, 92], [248, 146, 48], [252, 246, 170]];
const POWERS = Array.from({ length: NO_SIGNAL }, (_, step) => 10 ** (0.075 * step));
const AEEG_TOP = 58;
const SPACE = 6;

function heat(fraction) {
  const place = Math.min(fraction, 0.999) * (HEAT.length - 1);
  const [low, high] = [HEAT[Math.floor(place)], HEAT[Math.floor(place) + 1]];
  return [...low.map((value, i) => value + (high[i] - value) * (place % 1)), 255];
}
const HEATS = POWERS.map((_, step) => heat(step / (NO_SIGNAL - 1)));

const trendBin = (details) => details.trends?.bin;
const sideOf = (details, name) => details.trends.sides.find((side) => side.name === name);

function drawClock(pen, time, line, bottom) {
  const step = TICKS_S.find((seconds) => seconds * time.scale >= 64) ?? DAY_S / 2;
  const phase = line.clock ?? 0;
  for (let tick = Math.ceil((time.from + phase) / step) * step; tick <= time.to + phase; tick += step) {
    const [at, isMidnight] = [tick - phase, tick % DAY_S === 0 && line.clock !== null];
    const text = step >= 60 && line.clock !== null ? clock(line, at).slice(0, 5) : clock(line, at);
    const align = time.x(at) > pen.width - 36 ? "right" : "center";
    const label = isMidnight && at < time.to ? dayName(line, dayOf(line, at)) : text;
    pen.text(label, time.x(at), 9, isMidnight ? "ink" : "faint", { align });
    pen.band(time, [at, at], 17, bottom - 17, "faint", isMidnight ? 0.6 : 0.16);
  }
}

function drawEntries(pen, time, { rows, current }, top, height) {
  for (const row of rows) {
    const inset = row.kind === "near" && !row.verdict ? height / 2 : 0;
    pen.band(time, spanOf(row), top + inset, height - inset, colourOf(row), 1, inset ? 2 : 4);
  }
  if (current) pen.band(time, spanOf(current), top - 3, 2, "ink", 1, 10);
}

function drawSpectrogram(pen, time, view, top, height, side) {
  const image = new ImageData(Math.ceil(time.width) + 1, N_BANDS);
  eachColumn(time, view, trendBin, (x, first, stop, details) => {
    const spectrum = sideOf(details, side)?.spectrum ?? "";
    for (let band = 0; band < N_BANDS && x - LEFT < image.width; band++) {
      const powers = codesIn(spectrum, first, stop, N_BANDS, band).map((step) => POWERS[step]);
      const at = 4 * ((N_BANDS - 1 - band) * image.width + x - LEFT);
      if (powers.length) image.data.set(HEATS[Math.round(Math.log10(mean(powers)) / 0.075)], at);
    }
  });
  const sheet = new globalThis.OffscreenCanvas(image.width, image.height);
  sheet.getContext("2d").putImageData(image, 0, 0);
  pen.use("page").drawImage(sheet, LEFT, top, image.width, height);
  for (const hz of [5, 10, 15]) pen.label(hz, top + height * (1 - hz / 20), "faint", { size: 10 });
}

function drawAeeg(pen, time, view, top, height, side) {
  const y = (step) => top + height * (1 - Math.min(step / AEEG_TOP, 1));
  for (const [microvolts, step] of [[5, 12.5], [10, 25], [100, 50]]) {
    pen.band(time, [time.from, time.to], Math.round(y(step)), 1, "faint", 0.2);
    pen.label(microvolts, y(step), "faint", { size: 10 });
  }
  eachColumn(time, view, trendBin, (x, first, stop, details) => {
    const aeeg = sideOf(details, side)?.aeeg ?? "";
    const [lower, upper] = [0, 1].map((margin) => codesIn(aeeg, first, stop, 2, margin));
    if (!lower.length) return;
    const draw = (low, high, alpha) =>
      pen.use(side === "all" ? "ink" : side, alpha).fillRect(x, y(high), 1, Math.max(1, y(low) - y(high)));
    // The usual band is solid, and the extremes show as a paler fringe.
    draw(Math.min(...lower), Math.max(...upper), 0.35);
    draw(mean(lower), mean(upper), 0.8);
  });
}

function drawQuality(pen, time, view, top, height, electrodes) {
  const spacing = height / electrodes.length;
  const every = Math.ceil(8 / spacing);
  electrodes.forEach((name, row) => {
    const size = Math.min(11, every * spacing + 0.5);
    if (row % every === 0) pen.label(pretty(name), top + (row + 0.5) * spacing, "faint", { size });
    const runs = [];
    eachColumn(time, view, trendBin, (x, first, stop, { trends }) => {
      const own = trends.electrodes.indexOf(name);
      if (own < 0) return;
      const faults = codesIn(trends.quality, first, stop, trends.electrodes.length, own).filter(Boolean);
      const colour = faults.length >= (stop - first) / 4 ? `fault${faults.at(-1)}` : "good";
      if (runs.at(-1)?.colour === colour && runs.at(-1).right >= x) runs.at(-1).right = x + 1;
      else runs.push({ colour, left: x, right: x + 1 });
    });
    const [y, next] = [row, row + 1].map((n) => Math.round(top + n * spacing));
    for (const { colour, left, right } of runs) {
      pen.use(colour).fillRect(left, y, right - left, Math.max(1, next - y - 1));
    }
  });
}

function drawBlanks(pen, time, line, top, height, withReasons) {
  for (const span of gapsOf(line, [time.from, time.to])) {
    const isGap = span[0] > time.from && span[1] < time.to;
    const reason = isGap ? `Gap, ${lengthText(span[1] - span[0])}` : "Not recorded";
    const isNarrow = (span[1] - span[0]) * time.scale < 80;
    pen.blank(time, span, top, height, withReasons && (isGap && isNarrow ? "Gap" : reason));
  }
}

export function drawDay(canvas, view) {
  const { line, from, to, detailsOf } = view;
  const [pen, time] = [new Pen(canvas), axis(canvas, from, to)];
  const files = filesIn(line, [from, to]);
  const trends = files.flatMap((file) => detailsOf.get(file.id)?.trends ?? []);
  const sides = [...new Set(trends.flatMap((one) => one.sides.map(({ name }) => name)))];
  const electrodes = [...new Set(trends.flatMap((one) => one.electrodes))];
  const qualityHeight = Math.min(14 * electrodes.length, 0.3 * pen.height);
  const unit = (pen.height - 62 - qualityHeight - SPACE * (2 * sides.length + 1)) /
    (2 + 7 * Math.max(sides.length, 1));
  let top = 58;
  const lane = (height, [title, ...details], draw, subject) => {
    pen.band(time, [from, to], top, height, "panel");
    pen.text(title, 10, top + 8, "ink");
    details.forEach((text, i) => pen.text(text, 10, top + 22 + 14 * i, "faint", { size: 10 }));
    draw(pen, time, view, top, height, subject);
    top += height + SPACE;
  };
  const units = (count) => Math.round(count * unit);
  lane(units(2), ["Probability"], drawProbability);
  for (const side of sides) lane(units(4), [SIDE_NAMES[side], "spectrum", "Hz"], drawSpectrogram, side);
  for (const side of sides) lane(units(3), [SIDE_NAMES[side], "aEEG", "µV"], drawAeeg, side);
  if (electrodes.length) lane(qualityHeight, ["Signal", "quality"], drawQuality, electrodes);
  const bottom = electrodes.length ? top - SPACE : pen.height - 4;
  pen.band(time, [from, to], 24, 28, "panel");
  for (const file of files.filter((one) => one.pending || one.error)) {
    pen.blank(time, extentOf(file), 24, 34 + 2 * unit, file.error ? "Failed" : "Waiting");
  }
  drawBlanks(pen, time, line, 24, bottom - 24, true);
  drawClock(pen, time, line, bottom);
  pen.text("Events", 10, 33, "ink");
  pen.text("reviewed", 10, 48, "faint", { size: 10 });
  for (const span of seenOf(line)) pen.band(time, span, 45, 7, "seen", 1, 2);
  drawEntries(pen, time, view, 24, 19);
  pen.band(time, [view.cursor, view.cursor], 44, bottom - 44, "accent", 0.8);
}

/** The strip above a page of EEG. */
export function drawOverview(canvas, view) {
  const { line, from, to, start, seconds } = view;
  const [pen, time] = [new Pen(canvas), axis(canvas, from, to)];
  drawProbability(pen, time, view, 9, pen.height - 10);
  drawBlanks(pen, time, line, 9, pen.height - 10, false);
  drawEntries(pen, time, { rows: view.rows.filter((row) => row.verdict || row.kind !== "near") }, 1, 7);
  pen.band(time, [start, start + seconds], 0, pen.height, "ink", seconds * time.scale > 4 ? 0.2 : 1, 2);
  const isOneDay = to - from < DAY_S && line.files.length === 1;
  pen.label(isOneDay ? "Whole file" : dayName(line, dayOf(line, view.cursor)), pen.height / 2 + 3);
}
