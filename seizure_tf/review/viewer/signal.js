// One page of EEG in a montage, and its filters. They run forwards and backwards, so they shift no peak.

import { source } from "./sources.js";
import { common, filesIn, mean, merged, shifted, without } from "./time.js";

// Two passes of a second-order Butterworth filter are 3 dB down at this fraction of one pass's corner.
const TWO_PASSES = 0.802;
const MAINS_Q = 12;
const MOST_ROWS_SHOWN = 36;
const MONTAGE_NAMES = { bipolar: "Bipolar", average: "Average", recorded: "As recorded" };

/** The coefficients [b0, b1, b2, a1, a2] of a second-order section. */
function section(kind, hz, rate) {
  const [cos, sin] = [Math.cos(2 * Math.PI * hz / rate), Math.sin(2 * Math.PI * hz / rate)];
  const alpha = sin / (2 * (kind === "notch" ? MAINS_Q : Math.SQRT1_2));
  const top = {
    high: [(1 + cos) / 2, -1 - cos, (1 + cos) / 2],
    low: [(1 - cos) / 2, 1 - cos, (1 - cos) / 2],
    notch: [1, -2 * cos, 1],
  }[kind];
  return [...top, -2 * cos, 1 - alpha].map((value) => value / (1 + alpha));
}

/** Filter in place in one direction. It starts, and resumes after NaN, as if the signal had long been steady. */
function runSection(values, [b0, b1, b2, a1, a2], step) {
  const steadyGain = (b0 + b1 + b2) / (1 + a1 + a2);
  let [x1, x2, y1, y2] = [NaN, 0, 0, 0];
  for (let i = step > 0 ? 0 : values.length - 1; i >= 0 && i < values.length; i += step) {
    const x = values[i];
    if (Number.isNaN(x1)) {
      x1 = x2 = x;
      y1 = y2 = steadyGain * x;
    }
    values[i] = b0 * x + b1 * x1 + b2 * x2 - a1 * y1 - a2 * y2;
    x2 = x1;
    x1 = x;
    y2 = y1;
    y1 = values[i];
  }
}

/** A report's signal has been filtered to `band` already. */
function filterInPlace(values, rate, { highpass, lowpass, mains }, band = [0, Infinity]) {
  const sections = [
    ...highpass > band[0] ? [["high", highpass * TWO_PASSES]] : [],
    ...lowpass && lowpass < band[1]
      ? [["low", Math.atan(Math.tan(Math.PI * Math.min(lowpass / rate, 0.5)) / TWO_PASSES) * rate / Math.PI]]
      : [],
    ...[50, 60].filter((hz) => mains.includes(hz)).map((hz) => ["notch", hz]),
  ].filter(([, hz]) => hz < 0.49 * rate);
  for (const [kind, hz] of sections) {
    for (const step of [1, -1]) runSection(values, section(kind, hz, rate), step);
  }
  if (highpass) return;
  const offset = mean(values.filter(Number.isFinite));
  values.forEach((value, i) => (values[i] = value - offset));
}

/** A file's montages as [key, name, rows]. One with too many rows for a page comes in parts. */
function montagesOf(details) {
  return Object.entries(details?.montages ?? {}).flatMap(([key, rows]) => {
    const size = Math.ceil(rows.length / Math.ceil(rows.length / MOST_ROWS_SHOWN));
    if (size === rows.length) return [[key, MONTAGE_NAMES[key], rows]];
    return Array.from({ length: Math.ceil(rows.length / size) }, (_, n) => {
      const part = rows.slice(n * size, (n + 1) * size);
      const name = `${MONTAGE_NAMES[key]} ${n * size + 1}–${n * size + part.length}`;
      return [n ? `${key} ${n}` : key, name, part];
    });
  });
}

function derive({ terms, ecg }, { channels, average }) {
  const values = new Float64Array(channels[0].length);
  for (const [channel, sign] of terms) channels[channel].forEach((value, i) => (values[i] += sign * value));
  if (!ecg) average?.forEach((value, i) => (values[i] -= value));
  return values;
}

/** The mean of the electrodes that have a sample. */
function averageOf(rows, channels) {
  const own = rows.filter((row) => !row.ecg).map((row) => channels[row.terms[0][0]]);
  return channels[0].map((_, i) => mean(own.map((values) => values[i]).filter(Number.isFinite)));
}

/** The page from `from` to `to`. Each row has `pieces` of { start, rate, values }; `held` is what they cover. */
export async function loadPage(line, from, to, settings) {
  const margin = settings.highpass ? Math.min(15, 1 + 1.5 / settings.highpass) : 1;
  const loaded = await Promise.all(
    filesIn(line, [from - margin, to + margin]).map(async (file) => {
      const details = await source.details(file);
      if (!details?.montages) return [];
      const { rate } = details;
      const first = Math.max(0, Math.floor((from - margin - file.offset) * rate));
      const count =
        Math.min(Math.round(file.duration * rate), Math.ceil((to + margin - file.offset) * rate)) - first;
      const channels = count > 0 && await source.samples(file, details, first, count);
      return channels ? [{ file, details, rate, channels, start: file.offset + first / rate }] : [];
    }),
  );
  const parts = loaded.flat();
  const main = parts.findLast(({ file }) => file.offset <= (from + to) / 2) ?? parts[0];
  const montages = montagesOf(main?.details);
  const [montage, , shown = []] = montages.find(([key]) => key === settings.montage) ?? montages[0] ?? [];
  const kind = montage?.split(" ")[0];
  for (const part of parts) {
    part.rows = part.details.montages[kind] ?? [];
    if (kind === "average") part.average = averageOf(part.rows, part.channels);
  }
  const rows = shown.map((row) => {
    const pieces = [];
    for (const part of parts) {
      const own = part === main ? row : part.rows.find(({ name }) => name === row.name);
      if (!own) continue;
      const [values, last] = [derive(own, part), pieces.at(-1)];
      const joins = last?.rate === part.rate &&
        Math.abs(last.start + last.values.length / last.rate - part.start) < 0.02;
      if (joins) last.values = Float64Array.from([...last.values, ...values]);
      else pieces.push({ start: part.start, rate: part.rate, values });
    }
    for (const { values, rate } of pieces) filterInPlace(values, rate, settings, main.details.band);
    return { ...row, pieces };
  });
  const covered = parts.flatMap(({ file, details }) =>
    shifted(without(details.clips ?? [[0, file.duration]], file.gaps), file.offset)
  );
  return { rows, montage, montages, band: main?.details.band, held: common([[from, to]], merged(covered)) };
}

/** The size that this fraction of the rows' samples stay under, in µV. */
export function sizeOf(rows, fraction) {
  const sizes = rows.flatMap((row) =>
    row.pieces.flatMap(({ values }) => [...values.filter((v, i) => i % 3 === 0 && v)])
  );
  return Float64Array.from(sizes, Math.abs).sort()[Math.floor(fraction * sizes.length)];
}
