// Showing the desk: the header, the patients, the lists beside a day or a page, and the canvases.
// Every text goes in as a text node, so no name or label is ever read as markup.

import { drawDay, drawOverview } from "./day.js";
import { daySpan, desk, isOnPage, listOf, selected, shownRows, tell, thisLine } from "./desk.js";
import { colourOf, pretty } from "./pen.js";
import { loadPage, sizeOf } from "./signal.js";
import { document, source } from "./sources.js";
import {
  clock,
  counted,
  DAY_S,
  dayName,
  dayOf,
  daysOf,
  elapsed,
  endOf,
  fileAt,
  filesIn,
  gapsOf,
  lengthText,
  momentText,
  noSignalOf,
  overlap,
  rangeText,
  recorded,
  total,
} from "./time.js";
import { drawPage, pageAxes } from "./traces.js";
import { comparisons, readerName, readersOf, seenOf, WORDS } from "./verdicts.js";

export const CHOICES = {
  highpass: [0, 0.1, 0.3, 0.5, 1, 2, 5],
  lowpass: [15, 30, 40, 70, 100, 0],
  mains: ["", "50", "60", "50 + 60"],
  microvolts: [5, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000, 2000, 5000, 20000],
  seconds: [5, 10, 15, 20, 30, 60],
};
const UNITS = { highpass: "Hz", lowpass: "Hz", mains: "Hz", microvolts: "µV", seconds: "s" };
const MOST_NOTES = 2000;

export const find = (selector) => document.querySelector(selector);
export const findAll = (selector) => [...document.querySelectorAll(selector)];

export function make(tag, properties, ...children) {
  const { dataset, tint, ...rest } = properties;
  const element = Object.assign(document.createElement(tag), rest);
  Object.assign(element.dataset, dataset);
  if (tint) element.style.setProperty("--tint", `var(--${tint})`);
  element.append(...children);
  return element;
}

const filledWith = new WeakMap();

/** Fill an element anew only when one of `inputs` has changed, so that it keeps its scrolling and focus. */
function fill(element, inputs, children) {
  if (filledWith.get(element)?.every((input, i) => input === inputs[i])) return;
  filledWith.set(element, inputs);
  element.replaceChildren(...children());
}

/** A patient with several timelines has one for each file without a date, and one for overlapping files. */
function lineName(line) {
  const own = source.timelines.filter((other) => other.patient === line.patient);
  const file = line.files[0].name.split("/").at(-1);
  if (line.files.length > 1) return own[0] === line ? line.patient : `${line.patient} · from ${file}`;
  return `${line.patient} · ${file}`;
}

export const unsavedFiles = () =>
  source.timelines.flatMap((line) => line.files.filter((file) => file.isUnsaved));

function showHeader(line) {
  const { reader, reviewable } = source.settings;
  document.body.dataset.view = desk.view;
  document.body.classList.toggle("read-only", !reviewable);
  document.title = desk.view === "patients" ? "EEG review" : `${lineName(line)} · EEG review`;
  for (const button of findAll("nav button")) {
    button.ariaCurrent = String(button.dataset.view === desk.view);
    button.hidden = desk.view === "patients" && button.dataset.view !== "patients";
  }
  find(".patient").textContent = lineName(line);
  fill(find(".file"), [line.id], () => line.files.map(({ id, name }) => make("option", { value: id }, name)));
  find(".file").value = fileAt(line, desk.cursor).id;
  find(".time").placeholder = line.clock === null
    ? "G  Go to 1:02:03"
    : `G  Go to ${clock(line, 0).slice(0, 5)} or +0:10:00`;
  find(".pending").textContent = [
    source.settings.simulated && "Trained on simulated EEG: its events mean nothing",
    source.pending && `Detecting: ${counted(source.pending, "file")} to go`,
  ].filter(Boolean).join(" · ");
  find(".reader").textContent = reader && `Reader: ${reader}`;
  const unsaved = unsavedFiles().map((file) => file.name);
  const what = unsaved.length ? counted(unsaved.length, "unsaved review") : "review";
  Object.assign(find(".save"), { hidden: !source.isReport, title: unsaved.join("\n") })
    .replaceChildren(make("kbd", {}, "S"), ` Download ${what}`);
  find(".save").classList.toggle("due", unsaved.length > 0);
}

export function showMessage() {
  find(".message").textContent = desk.message;
  find(".message").classList.toggle("error", desk.isError);
}

function agreementText(lines) {
  return comparisons(lines).map(({ names, count, differing, kappa }) => {
    const who = names.map(readerName).join(" and ").replace(/^you\b/, "You");
    const measure = Number.isNaN(kappa) ? "Cohen's kappa is undefined" : `Cohen's kappa ${kappa.toFixed(2)}`;
    return `${who} agree on ${count - differing.length} of ${count}. ${measure}.`;
  }).join("\n");
}

function countsText({ counts, joined }) {
  if (!counts) return "";
  const { found, missed, false: nFalse } = counts;
  return `As score${joined ? " --join" : ""} counts them: ${found} found, ${missed} missed, ${nFalse} false.`;
}

/** What a reader must know before taking no event for no seizure. */
function cautions(line) {
  const count = (test) => line.files.filter(test).length;
  const noSignal = total(noSignalOf(line));
  const [gaps, waiting, failed] = [gapsOf(line), count((file) => file.pending), count((file) => file.error)];
  const first = source.timelines.find((other) => other.patient === line.patient);
  return [
    failed && `${counted(failed, "file")} could not be examined`,
    waiting && `${counted(waiting, "file")} not examined yet`,
    count((file) => file.locked) && "a review cannot be read",
    gaps.length && `${counted(gaps.length, "gap")} of ${lengthText(total(gaps))}`,
    noSignal >= 1 && `no signal for ${lengthText(noSignal)}`,
    line.date && first !== line && "overlaps this patient's other files",
    line.files.some((file) => file.isUnsaved) && "verdicts not downloaded",
  ].filter(Boolean).join(", ");
}

const nReviewed = (rows) => rows.filter((row) => row.verdict).length;

function showPatients() {
  find(".patients tbody").replaceChildren(...source.timelines.map((line) => {
    const rows = listOf(line, "events");
    const value = nReviewed(rows);
    const progress = [make("progress", { value, max: rows.length }), `${value} of ${rows.length}`];
    const isKnown = line.files.some((file) => !file.pending && !file.error);
    const number = (text) => make("td", { className: "number" }, text);
    const start = line.clock === null
      ? ""
      : `${line.date ? dayName(line, 0, true) : ""} ${clock(line, 0).slice(0, 5)}`;
    return make(
      "tr",
      { tabIndex: 0, dataset: { line: line.id } },
      make("td", {}, make("strong", {}, lineName(line))),
      make("td", {}, start),
      number(line.files.length),
      number(lengthText(total(recorded(line)))),
      number(isKnown ? rows.length : "–"),
      make("td", {}, ...rows.length ? progress : []),
      number(value ? rows.filter((row) => row.verdict === "seizure").length : "–"),
      make("td", { className: "faint" }, [cautions(line), countsText(line)].filter(Boolean).join(". ")),
    );
  }));
  find(".agreement").textContent = agreementText(source.timelines);
}

function factsOf(row) {
  const others = row.verdict || !source.settings.reader || row.isOthers ? Object.entries(row.others) : [];
  return [
    row.confidence?.toFixed(2),
    row.side && row.side !== "unclear" && `${row.side} onset`,
    !row.verdict && row.outcome,
    ...others.map(([reader, verdict]) => `${readerName(reader)}: ${WORDS[verdict].toLowerCase()}`),
  ].filter(Boolean);
}

function rowItem(line, row) {
  const file = fileAt(line, row.onset);
  const clips = source.isReport && source.details(file)?.clips;
  const isLeftOut = clips &&
    !clips.some((clip) => overlap(clip, [row.onset - file.offset, row.end - file.offset]) > 0);
  const onset = make("strong", {}, (desk.tab === "near" ? momentText : clock)(line, row.onset));
  const facts = [row.title, ...factsOf(row), ...isLeftOut ? ["no traces"] : []];
  return make(
    "li",
    { tint: colourOf(row), dataset: { place: row.onset, id: row.id } },
    make("span", {}, onset, ` · ${lengthText(row.end - row.onset)}`),
    make("span", { className: "verdict" }, WORDS[row.verdict] ?? ""),
    make("span", { className: "what" }, facts.join(" · ")),
  );
}

/** The annotations as they are worded, the gaps, the time without signal, and each file's problems. */
function notesOf(line) {
  const problemsOf = (file) => [file.error, file.locked, ...file.limits].filter(Boolean);
  return [
    ...line.files.flatMap((file) => [
      ...problemsOf(file).map((text) => [file.offset, `${file.name}: ${text}`, "error"]),
      ...(file.notes ?? []).map(([time, text]) => [file.offset + time, `“${text}”`, "labelled"]),
    ]),
    ...gapsOf(line).map(([onset, end]) => [onset, `Gap of ${lengthText(end - onset)}`, "gap"]),
    ...noSignalOf(line).map(([onset, end]) => [onset, `No signal for ${lengthText(end - onset)}`, "gap"]),
  ].sort((a, b) => a[0] - b[0]);
}

function noteItem(line, [place, text, tint]) {
  const cells = [make("strong", {}, clock(line, place)), make("span", { className: "what" }, text)];
  return make("li", { tint, dataset: { place } }, ...cells);
}

function listItems(line) {
  const items = desk.tab === "notes"
    ? notesOf(line).slice(0, MOST_NOTES).map((note) => noteItem(line, note))
    : listOf(line, desk.tab).map((row) => rowItem(line, row));
  if (desk.tab === "near" || daysOf(line).length < 2) return items;
  const days = items.map((item) => dayOf(line, Number(item.dataset.place)));
  const heading = (day) => make("li", { className: "date" }, dayName(line, day));
  return items.flatMap((item, i) => (days[i] === days[i - 1] ? [item] : [heading(days[i]), item]));
}

function listSummary(line) {
  const rows = listOf(line, desk.tab);
  const reviewed = source.settings.reviewable ? `${nReviewed(rows)} of ${rows.length} reviewed` : "";
  if (desk.tab === "near") return `Peaks that gave no event, strongest first. ${reviewed}.`;
  if (desk.tab === "readers") return agreementText([line]) || "No entry has the verdicts of two readers yet.";
  if (desk.tab === "notes") return "Annotations, gaps and problems.";
  const caution = cautions(line).replace(/^./, (letter) => letter.toUpperCase());
  const seen = reviewed && `${reviewed}, ${lengthText(total(seenOf(line)))} of background seen.`;
  return [seen, countsText(line), caution && `${caution}.`].filter(Boolean).join("\n");
}

function showLists(line) {
  const names = {
    events: source.settings.reviewable ? "Events" : "Warnings",
    near: readersOf(line).length ? "Near" : "Near misses",
    readers: "Disputed",
    notes: "Notes",
  };
  for (const tab of findAll("[data-tab]")) {
    const key = tab.dataset.tab;
    const count = () => (key === "notes" ? notesOf(line) : listOf(line, key)).length;
    fill(tab, [line], () => [`${names[key]} `, make("strong", {}, count())]);
    tab.ariaSelected = String(key === desk.tab);
    tab.hidden = (key === "readers" && !readersOf(line).length) ||
      (key === "near" && !source.settings.reviewable);
  }
  fill(find(".progress"), [line, desk.tab], () => [listSummary(line)]);
  fill(find(".cases"), [line, desk.tab], () => listItems(line));
  for (const item of findAll(".cases [data-id]")) {
    const isCurrent = item.dataset.id === desk.id;
    if (isCurrent && item.ariaCurrent !== "true") item.scrollIntoView({ block: "nearest" });
    item.ariaCurrent = String(isCurrent);
  }
}

async function detailsIn(line, span) {
  const loading = filesIn(line, span).map(async (file) => [file.id, await source.details(file)]);
  return new Map(await Promise.all(loading));
}

function dayButton(line, day) {
  const count = listOf(line, "events").filter((row) => dayOf(line, row.onset) === day).length;
  const ariaPressed = String(dayOf(line, (desk.from + desk.to) / 2) === day);
  const text = dayName(line, day) + (count ? ` · ${count}` : "");
  return make("button", { ariaPressed, title: counted(count, "event"), dataset: { day } }, text);
}

async function showTrends(line) {
  const detailsOf = await detailsIn(line, [desk.from, desk.to]);
  if (endOf(line) <= DAY_S) find(".days").replaceChildren(make("strong", {}, rangeText(line)));
  else find(".days").replaceChildren(...daysOf(line).map((day) => dayButton(line, day)));
  const faults = new Set([...detailsOf.values()].flatMap((one) => [...new Set(one?.trends?.quality)]));
  const key = (tint, text, title = "") => make("span", { tint, title }, text);
  find(".legend").replaceChildren(
    key("event", source.settings.reviewable ? "Event" : "Warning"),
    ...shownRows().some((row) => row.kind === "labelled") ? [key("labelled", "Labelled")] : [],
    ...source.settings.reviewable
      ? [["near", "Near miss"], ...Object.entries(WORDS)].map((pair) => key(...pair))
      : [],
    make("strong", { className: "last" }, "Signal"),
    key("good", "good"),
    ...source.settings.faults.flatMap((fault, n) =>
      n && faults.has(String.fromCharCode(63 + n)) ? [key(`fault${n}`, ...fault)] : []
    ),
  );
  const rows = [...listOf(line, "near"), ...shownRows()];
  drawDay(find(".trends"), { ...desk, line, rows, detailsOf, current: selected() });
}

function showSettings(signal) {
  for (const select of findAll("[data-setting]")) {
    const key = select.dataset.setting;
    const [lowest, highest] = signal.band ?? [0, Infinity];
    const options = key === "montage"
      ? signal.montages
      : CHOICES[key].map((value) => [value, value ? `${value} ${UNITS[key]}` : "Off"]);
    // A report's signal has been filtered, and no setting brings back what that took out.
    const limited = {
      highpass: () => options.filter(([hz]) => hz >= lowest),
      lowpass: () => [...options.filter(([hz]) => hz && hz < highest), [highest, `${highest} Hz`]],
      mains: () => options.slice(-1),
    };
    const offered = signal.band && limited[key] ? limited[key]() : options;
    const elements = () => offered.map(([value, text]) => make("option", { value }, text));
    fill(select, [String(offered.map(([, text]) => text))], elements);
    select.value = key === "montage" ? signal.montage : desk[key];
    if (select.selectedIndex < 0) select.selectedIndex = offered.length - 1;
  }
}

function showTitle(line, row) {
  const file = fileAt(line, desk.cursor);
  const inFile = line.clock === null ? "" : `, +${elapsed(desk.cursor - file.offset)}`;
  const facts = row && [
    `${clock(line, row.onset)} to ${clock(line, row.end)}`,
    ...factsOf(row),
    row.onsetChannels?.length && `first in ${row.onsetChannels.map(pretty).join(", ")} (estimate)`,
    !isOnPage(row) && "off this page",
  ].filter(Boolean);
  find(".title").replaceChildren(
    make("strong", { tint: row && colourOf(row) }, row?.title ?? "No entry here"),
    make("span", {}, ...(facts || []).map((fact) => ` · ${fact}`)),
    make("span", { className: "faint" }, ` · Cursor ${momentText(line, desk.cursor)}${inFile}`),
  );
  for (const button of findAll("button[data-verdict]")) {
    button.ariaPressed = String(row?.verdict === button.dataset.verdict);
  }
}

let lastPage = {};

/** Draw the page again, with an edge that is being dragged. */
export function redraw(edges) {
  const current = lastPage.view.current && { ...lastPage.view.current, ...edges };
  const rows = lastPage.view.rows.map((row) => (row.id === current?.id ? current : row));
  drawPage(find(".traces"), { ...lastPage.view, current, rows });
}

async function showEeg(line) {
  const { start, seconds, montage, highpass, lowpass, mains } = desk;
  const key = String([line.id, start, seconds, montage, highpass, lowpass, mains]);
  const [from, to] = daySpan(line, desk.cursor);
  const { strip } = pageAxes(find(".traces"), { ...desk, current: selected() });
  desk.held = [];
  const [signal, detailsOf] = await Promise.all([
    key === lastPage.key
      ? lastPage.view.signal
      : loadPage(line, start, start + seconds, desk).catch((error) => {
        // The page before must not pass for this one.
        tell(error.message, true);
        return { rows: [], montages: [], held: [], error: error.message };
      }),
    detailsIn(line, [Math.min(from, strip.from), Math.max(to, strip.to)]).catch(() => new Map()),
  ]);
  const usual = 10 * sizeOf(desk.microvolts ? [] : signal.rows.filter((row) => !row.ecg), 0.5);
  desk.microvolts ??= usual
    ? CHOICES.microvolts.find((value) => value >= usual) ?? CHOICES.microvolts.at(-1)
    : undefined;
  desk.held = signal.held;
  const shown = { microvolts: desk.microvolts ?? 100, rows: shownRows(), current: selected() };
  const view = { ...desk, ...shown, line, from, to, signal, detailsOf };
  lastPage = { key: signal.error ? undefined : key, view };
  if (signal.montage) showSettings(signal);
  showTitle(line, view.current);
  drawOverview(find(".overview"), view);
  redraw();
}

export async function show() {
  const line = thisLine();
  showHeader(line);
  const fact = ([name, text]) => [make("dt", {}, name), make("dd", {}, text)];
  fill(find(".facts"), [], () => source.settings.facts.flatMap(fact));
  showMessage();
  if (desk.view === "patients") return showPatients();
  showLists(line);
  await (desk.view === "day" ? showTrends : showEeg)(line);
  showMessage();
}
