// Times and intervals. A time counts seconds from the start of a timeline, and a span is [onset, end].

export const DAY_S = 86400;

export const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
export const hundredths = (time) => Math.round(time * 100) / 100;
export const spanOf = ({ onset, end }) => [onset, end];
export const extentOf = (file) => [file.offset, file.offset + file.duration];
export const shifted = (spans, by) => spans.map(([onset, end]) => [onset + by, end + by]);
export const overlap = (a, b) => Math.min(a[1], b[1]) - Math.max(a[0], b[0]);
export const distance = (span, time) => -overlap(span, [time, time]);
export const least = (items, measure) => items.toSorted((a, b) => measure(a) - measure(b))[0];
export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
export const total = (spans) => spans.reduce((sum, [onset, end]) => sum + end - onset, 0);
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** In order, with those that touch joined. Tables round times, so touching allows for that. */
export function merged(spans) {
  const joined = [];
  for (const [onset, end] of spans.toSorted((a, b) => a[0] - b[0])) {
    if (onset <= joined.at(-1)?.[1] + 0.015) joined.at(-1)[1] = Math.max(end, joined.at(-1)[1]);
    else if (end > onset) joined.push([onset, end]);
  }
  return joined;
}

export function without(spans, removed) {
  const cuts = merged(removed);
  return merged(spans).flatMap(([onset, end]) => {
    const edges = [onset, ...cuts.filter((cut) => overlap(cut, [onset, end]) > 0).flat(), end];
    const pieces = edges.flatMap((edge, i) => (i % 2 ? [] : [[edge, edges[i + 1]]]));
    return pieces.filter(([from, to]) => to - from > 0.015);
  });
}

export const common = (spans, others) => without(spans, without(spans, others));
export const endOf = (line) => extentOf(line.files.at(-1))[1];
export const filesIn = (line, span) => line.files.filter((file) => overlap(extentOf(file), span) > 0);
/** In a gap, the file before it. */
export const fileAt = (line, time) => line.files.findLast((file) => file.offset <= time) ?? line.files[0];
/** A list of each file's spans, on the timeline. */
export const gathered = (line, spansOf) =>
  line.files.flatMap((file) => shifted(spansOf(file) ?? [], file.offset));
export const recorded = (line) =>
  merged(gathered(line, (file) => without([[0, file.duration]], file.gaps ?? [])));
export const noSignalOf = (line) => merged(gathered(line, (file) => file.noSignal));
export const isRecorded = (line, time) => recorded(line).some(([onset, end]) => time >= onset && time <= end);
/** Headers give whole seconds, so files that join may seem a second apart. */
export const gapsOf = (line, span = [0, endOf(line)]) =>
  without([span], recorded(line)).filter(([onset, end]) => end - onset > 1.5);

const twoDigits = (number) => String(number).padStart(2, "0");

export function elapsed(seconds) {
  const whole = Math.floor(Math.max(seconds, 0) + 0.005);
  return `${Math.floor(whole / 3600)}:${twoDigits(Math.floor(whole / 60) % 60)}:${twoDigits(whole % 60)}`;
}

/** The time of day, or the elapsed time where the file gives none. */
export function clock(line, time) {
  if (line.clock === null) return elapsed(time);
  return elapsed((((line.clock + time + 0.005) % DAY_S) + DAY_S) % DAY_S).padStart(8, "0");
}

export function lengthText(seconds) {
  if (seconds < 99.5) return `${Math.round(seconds)} s`;
  if (seconds < 600) return `${Math.floor(Math.round(seconds) / 60)} min ${Math.round(seconds) % 60} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export const dayOf = (line, time) => Math.floor(((line.clock ?? 0) + time) / DAY_S);
export const midnightOf = (line, day) => day * DAY_S - (line.clock ?? 0);

export function dayName(line, day, withYear = false) {
  if (!line.date) return `Day ${day + 1}`;
  const form = { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" };
  return new Date(Date.parse(line.date) + 1000 * DAY_S * day)
    .toLocaleDateString("en-GB", withYear ? { ...form, year: "numeric" } : form).replace(",", "");
}

export function momentText(line, time) {
  const hasDays = line.clock !== null && (line.date || dayOf(line, endOf(line) - 1) > 0);
  return hasDays ? `${dayName(line, dayOf(line, time))} ${clock(line, time)}` : clock(line, time);
}

export const rangeText = (line) => `${momentText(line, 0)} to ${momentText(line, endOf(line))}`;

/** Seconds, from "1:02:03", "2:03", "90" or "1h 2m 3s". */
function parseElapsed(text) {
  if (/^\d+(:[0-5]?\d){0,2}(\.\d+)?$/.test(text)) {
    return text.split(":").reduce((sum, n) => 60 * sum + Number(n), 0);
  }
  const units = /^(?:([\d.]+) ?h)? ?(?:([\d.]+) ?m(?:in)?)? ?(?:([\d.]+) ?s)?$/.exec(text);
  return text && units ? 3600 * (units[1] ?? 0) + 60 * (units[2] ?? 0) + Number(units[3] ?? 0) : NaN;
}

const CLOCK_TIME =
  /^(?:(\d{4}-\d\d-\d\d)[ t]|d(?:ay)? ?(\d+),? )?(\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)? ?(am|pm)?$/;

/** The recorded moment that a reader means, nearest to `near`. Throws an error that says what is wrong. */
export function parseMoment(typed, line, near) {
  const text = typed.trim().toLowerCase().replace(/\s+/g, " ");
  const [, date, dayNumber, hours, minutes, seconds, half] = CLOCK_TIME.exec(text) ?? [];
  const file = fileAt(line, near);
  const sinceStart = parseElapsed(text.replace(/^\+ ?/, ""));
  if (line.clock === null || !(minutes || half)) {
    const forms = line.clock === null
      ? "1:02:03 or 90s: this file has no clock time"
      : "22:35, or +1:02:03 for elapsed time";
    if (Number.isNaN(sinceStart)) throw new Error(`“${typed}” is not a time. Write ${forms}.`);
    if (isRecorded(line, file.offset + sinceStart)) return file.offset + sinceStart;
    const length = elapsed(file.duration);
    throw new Error(`Nothing is recorded ${elapsed(sinceStart)} into ${file.name}, which lasts ${length}.`);
  }
  const hint = isRecorded(line, file.offset + sinceStart) ? ` For elapsed time, write +${text}.` : "";
  if (hours > (half ? 12 : 23) || minutes > 59 || seconds >= 60) {
    throw new Error(`“${typed}” is no time of day.${hint}`);
  }
  if (date && !line.date) {
    throw new Error("This page holds no dates. Write the time alone, or as day 2 03:15.");
  }
  const hour = half ? hours % 12 + (half === "pm" ? 12 : 0) : Number(hours);
  const ofDay = 3600 * hour + 60 * (minutes ?? 0) + Number(seconds ?? 0);
  const named = date ? (Date.parse(date) - Date.parse(line.date)) / 1000 / DAY_S : dayNumber - 1;
  const days = date || dayNumber ? [named] : daysOf(line);
  const spans = recorded(line);
  // 22:30 also means a recording that starts at 22:30:20.
  const found = days.flatMap((day) => {
    const time = midnightOf(line, day) + ofDay;
    const span = spans.find(([onset, end]) => time <= end && time + (seconds ? 1 : 60) > onset);
    return span ? [Math.max(time, span[0])] : [];
  });
  if (found.length) return least(found, (time) => Math.abs(time - near));
  const range = rangeText(line) + (gapsOf(line).length ? ", with gaps" : "");
  throw new Error(`Nothing is recorded at ${typed.trim()}. The recording runs from ${range}.${hint}`);
}

/** The days on which something was recorded. */
export function daysOf(line) {
  const days = line.files.flatMap((file) => {
    const first = dayOf(line, file.offset);
    const last = dayOf(line, file.offset + Math.max(file.duration - 1, 0));
    return Array.from({ length: last - first + 1 }, (_, n) => first + n);
  });
  return [...new Set(days)];
}
