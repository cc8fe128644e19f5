// Drawing a day: its events and verdicts, the probability, each hemisphere's trends, and the signal's quality.

import { axis, colourOf, drawProbability, eachColumn, LEFT, Pen, pretty } from "./pen.js";
import { code, NO_SIGNAL } from "./sources.js";
import { clock, DAY_S, dayName, dayOf, filesIn, lengthText, recorded, spanOf, without } from "./time.js";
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
    pen.text(
      isMidnight && at < time.to ? dayName(line, dayOf(line, at)) : text,
      time.x(at),
      9,
      isMidnight ? "ink" : "faint",
      { align },
    );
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

function drawSpectrogram(pen, time, { line, detailsOf }, side, top, height) {
  const image = new ImageData(Math.ceil(time.width) + 1, N_BANDS);
  eachColumn(time, line, detailsOf, trendBin, (x, first, stop, details) => {
    const spectrum = sideOf(details, side)?.spectrum ?? "";
    for (let band = 0; band < N_BANDS && x - LEFT < image.width; band++) {
      let [sum, count] = [0, 0];
      for (let bin = first; bin < stop; bin++) {
        const step = code(spectrum, bin * N_BANDS + band);
        if (step === NO_SIGNAL) continue;
        sum += POWERS[step];
        count++;
      }
      const at = 4 * ((N_BANDS - 1 - band) * image.width + x - LEFT);
      if (count) image.data.set(HEATS[Math.round(Math.log10(sum / count) / 0.075)], at);
    }
  });
  const sheet = new globalThis.OffscreenCanvas(image.width, image.height);
  sheet.getContext("2d").putImageData(image, 0, 0);
  pen.use("page").drawImage(sheet, LEFT, top, image.width, height);
  for (const hz of [5, 10, 15]) pen.label(hz, top + height * (1 - hz / 20), "faint", { size: 10 });
}

function drawAeeg(pen, time, { line, detailsOf }, side, top, height) {
  const y = (step) => top + height * (1 - Math.min(step / AEEG_TOP, 1));
  for (const [microvolts, step] of [[5, 12.5], [10, 25], [100, 50]]) {
    pen.band(time, [time.from, time.to], Math.round(y(step)), 1, "faint", 0.2);
    pen.label(microvolts, y(step), "faint", { size: 10 });
  }
  eachColumn(time, line, detailsOf, trendBin, (x, first, stop, details) => {
    const aeeg = sideOf(details, side)?.aeeg ?? "";
    const margins = [0, 1].map((which) =>
      Array.from({ length: stop - first }, (_, n) => code(aeeg, 2 * (first + n) + which)).filter((step) =>
        step !== NO_SIGNAL
      )
    );
    if (!margins[0].length) return;
    // The usual band is solid, and the extremes show as a paler fringe.
    const mean = (steps) => steps.reduce((sum, step) => sum + step) / steps.length;
    for (
      const [low, high, alpha] of [[Math.min(...margins[0]), Math.max(...margins[1]), 0.35], [
        ...margins.map(mean),
        0.8,
      ]]
    ) {
      pen.use(side === "all" ? "ink" : side, alpha).fillRect(x, y(high), 1, Math.max(1, y(low) - y(high)));
    }
  });
}

function drawQuality(pen, time, { line, detailsOf }, electrodes, top, height) {
  const spacing = height / electrodes.length;
  const every = Math.ceil(8 / spacing);
  electrodes.forEach((name, row) => {
    if (row % every === 0) {
      pen.label(pretty(name), top + (row + 0.5) * spacing, "faint", {
        size: Math.min(11, every * spacing + 0.5),
      });
    }
    const runs = [];
    eachColumn(time, line, detailsOf, trendBin, (x, first, stop, { trends }) => {
      const own = trends.electrodes.indexOf(name);
      if (own < 0) return;
      let [fault, count] = [0, 0];
      for (let bin = first; bin < stop; bin++) {
        const found = code(trends.quality, bin * trends.electrodes.length + own) % NO_SIGNAL;
        [fault, count] = [found || fault, count + (found > 0)];
      }
      const colour = count >= (stop - first) / 4 ? `fault${fault}` : "good";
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
  for (const span of without([[time.from, time.to]], recorded(line)).filter(([a, b]) => b - a > 1.5)) {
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
  const lane = (height, names, draw) => {
    pen.band(time, [from, to], top, height, "panel");
    names.forEach((name, i) =>
      pen.text(name, 10, top + 8 + 14 * i, i ? "faint" : "ink", { size: i ? 10 : 12 })
    );
    draw(top, height);
    top += height + SPACE;
  };
  lane(
    Math.round(2 * unit),
    ["Probability"],
    (...place) => drawProbability(pen, time, line, detailsOf, ...place),
  );
  for (const side of sides) {
    lane(
      Math.round(4 * unit),
      [SIDE_NAMES[side], "spectrum", "Hz"],
      (...place) => drawSpectrogram(pen, time, view, side, ...place),
    );
  }
  for (const side of sides) {
    lane(
      Math.round(3 * unit),
      [SIDE_NAMES[side], "aEEG", "µV"],
      (...place) => drawAeeg(pen, time, view, side, ...place),
    );
  }
  if (electrodes.length) {
    lane(
      qualityHeight,
      ["Signal", "quality"],
      (...place) => drawQuality(pen, time, view, electrodes, ...place),
    );
  }
  const bottom = electrodes.length ? top - SPACE : pen.height - 4;
  pen.band(time, [from, to], 24, 28, "panel");
  for (const file of files.filter((one) => one.pending || one.error)) {
    pen.blank(
      time,
      [file.offset, file.offset + file.duration],
      24,
      34 + 2 * unit,
      file.error ? "Failed" : "Waiting",
    );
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
  const { line, from, to, detailsOf, start, seconds } = view;
  const [pen, time] = [new Pen(canvas), axis(canvas, from, to)];
  drawProbability(pen, time, line, detailsOf, 9, pen.height - 10);
  drawBlanks(pen, time, line, 9, pen.height - 10, false);
  drawEntries(pen, time, { rows: view.rows.filter((row) => row.verdict || row.kind !== "near") }, 1, 7);
  pen.band(time, [start, start + seconds], 0, pen.height, "ink", seconds * time.scale > 4 ? 0.2 : 1, 2);
  const isOneDay = to - from < DAY_S && line.files.length === 1;
  pen.label(isOneDay ? "Whole file" : dayName(line, dayOf(line, view.cursor)), pen.height / 2 + 3);
}
