// The reader's place, moving it, and giving verdicts.

import { source } from "./sources.js";
import {
  clamp,
  clock,
  DAY_S,
  dayOf,
  distance,
  endOf,
  hundredths,
  isRecorded,
  least,
  lengthText,
  midnightOf,
  overlap,
  spanOf,
} from "./time.js";
import { CONTEXT_S, reachOf } from "./traces.js";
import { changesFor, comparisons, isSameMark, rowsOf, WORDS } from "./verdicts.js";

// An edge can be moved from this far away, since a seizure may run on for minutes.
const FARTHEST_EDGE_S = 600;
const SHORTEST_S = 0.5;
const ADDED_S = 10;
const MOST_ATTEMPTS = 5;

export const desk = {
  view: "patients",
  lineId: 0,
  tab: "events",
  /** The selected row's. */
  id: undefined,
  /** The page of EEG. */
  start: 0,
  seconds: 10,
  cursor: 0,
  /** What the day view shows. */
  from: 0,
  to: DAY_S,
  montage: "bipolar",
  highpass: 0.5,
  lowpass: 70,
  mains: "50 + 60",
  /** Between two traces. Undefined until a patient's first page sets it. */
  microvolts: undefined,
  /** What of the page has been drawn, and so can count as seen. */
  held: [],
  message: "",
  isError: false,
};

export const thisLine = () => source.timelines[desk.lineId];
export const selected = () => rowsOf(thisLine()).find((row) => row.id === desk.id);
export const tell = (message, isError = false) => Object.assign(desk, { message, isError });
/** Whether a row comes within `margin` seconds of the page. */
export const isOnPage = (row, margin = 0) =>
  overlap(reachOf(row), [desk.start, desk.start + desk.seconds]) >= -margin;
const named = (row) => `${row.title} at ${clock(thisLine(), row.onset)}`;

/** The rows of one of the lists. Events come first: a near miss joins them only once it may be a seizure. */
export function listOf(line, tab) {
  const rows = rowsOf(line);
  if (tab === "near") {
    return rows.filter((row) => row.kind === "near").sort((a, b) => b.confidence - a.confidence);
  }
  if (tab === "readers") {
    const differing = new Set(comparisons([line]).flatMap((pair) => pair.differing));
    return rows.filter((row) =>
      differing.has(row) || (row.isOthers && Object.values(row.others).includes("seizure"))
    );
  }
  return rows.filter((row) =>
    !row.isOthers && (row.kind !== "near" || ["seizure", "unsure"].includes(row.verdict))
  );
}

/** The rows that a page shows, and that keys may act on. */
export function shownRows() {
  const listed = new Set([...listOf(thisLine(), "events"), ...listOf(thisLine(), desk.tab)]);
  return rowsOf(thisLine()).filter((row) => listed.has(row) || row.verdict || row.id === desk.id);
}

/** A recording of up to a day is shown whole, so that midnight does not cut a night in two. */
export function daySpan(line, time) {
  if (endOf(line) <= DAY_S) return [0, Math.max(endOf(line), 1)];
  const midnight = midnightOf(line, dayOf(line, time));
  return [midnight, midnight + DAY_S];
}

export function showDay(from, to) {
  const line = thisLine();
  const [first, last] = [daySpan(line, 0)[0], daySpan(line, endOf(line) - 1)[1]];
  const length = clamp(to - from, Math.min(60, last - first), Math.min(DAY_S, last - first));
  desk.from = clamp((from + to - length) / 2, first, last - length);
  Object.assign(desk, { to: desk.from + length, view: "day" });
}

export function enter(lineId) {
  if (lineId === desk.lineId) return;
  Object.assign(desk, { lineId, id: undefined, start: 0, cursor: 0, microvolts: undefined, held: [] });
  [desk.from, desk.to] = daySpan(thisLine(), 0);
}

function place(time, start) {
  const line = thisLine();
  desk.start = clamp(Math.floor(start), 0, Math.max(0, Math.ceil(endOf(line)) - desk.seconds));
  desk.cursor = clamp(time, desk.start, Math.min(desk.start + desk.seconds, endOf(line)));
  if (desk.cursor < desk.from || desk.cursor > desk.to) [desk.from, desk.to] = daySpan(line, desk.cursor);
  desk.view = "eeg";
}

/** Put the cursor at `time` and start the page at `start`. What is on the page goes before what was selected. */
export function move(time, start = time - desk.seconds / 5) {
  place(time, start);
  const away = (row) => distance(reachOf(row), desk.cursor);
  const [onPage, current] = [shownRows().filter((row) => isOnPage(row)), selected()];
  const under = onPage.filter((row) => !away(row));
  if (under.includes(current) || (!under.length && onPage.includes(current))) return;
  desk.id = (least(onPage, away) ?? (current && away(current) <= FARTHEST_EDGE_S ? current : undefined))?.id;
}

export function open(row) {
  desk.id = row.id;
  place(row.onset, row.onset - desk.seconds / 5);
}

/** The next or previous row of the list, going on to other patients at its end. */
export function step(by) {
  const list = listOf(thisLine(), desk.tab);
  const index = list.findIndex((row) => row.id === desk.id);
  const ahead = by > 0
    ? list.find((row) => row.onset > desk.cursor)
    : list.findLast((row) => row.onset < desk.cursor);
  const target = index >= 0 ? list[index + by] : desk.tab === "near" ? list[0] : ahead;
  if (target) return open(target);
  const others = by > 0
    ? source.timelines.slice(desk.lineId + 1)
    : source.timelines.slice(0, desk.lineId).reverse();
  const line = others.find((other) => listOf(other, desk.tab).length);
  if (!line) return tell(`There is no ${by > 0 ? "later" : "earlier"} entry in this list.`);
  enter(line.id);
  open(listOf(line, desk.tab).at(by > 0 ? 0 : -1));
  tell(`Now reading ${line.patient}.`);
}

/** Open the first row without a verdict in these timelines. Gives whether there was one. */
export function openWaiting(lines) {
  for (const line of lines) {
    const row = listOf(line, desk.tab).find((other) => !other.verdict);
    if (!row) continue;
    enter(line.id);
    open(row);
    return true;
  }
  return false;
}

const unsavedSeen = new Map();
const undoable = [];

export function markSeen() {
  if (source.settings.reviewable) {
    unsavedSeen.set(desk.lineId, [...unsavedSeen.get(desk.lineId) ?? [], ...desk.held]);
  }
}

/** Save what `edit` makes of the newest rows: [before, after]. If another tab saves first, start again. */
async function commit(lineId, edit) {
  try {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      await source.refresh();
      const line = source.timelines[lineId];
      const [before, after] = edit(rowsOf(line));
      const changes = changesFor(line, before, after, unsavedSeen.get(lineId) ?? []);
      if (changes.length && !await source.save(changes)) continue;
      unsavedSeen.delete(lineId);
      return [before, after];
    }
    throw new Error("Another tab keeps changing this review.");
  } catch (error) {
    throw new Error(`Not saved. ${error.message}`);
  }
}

export async function saveSeen() {
  for (const lineId of [...unsavedSeen.keys()]) await commit(lineId, () => []);
}

/** The row that holds a mark, or that held it if it has been cleared. */
function rowFor(rows, { id, mark }) {
  return rows.find((row) => (mark ? isSameMark(row.mark, mark) : row.id === id));
}

/** A row with another mark. Without one, an entry is as it came and an added seizure is gone. */
function withMark(row, mark) {
  if (mark) return { ...row, ...mark, mark };
  return row.kind === "added"
    ? null
    : { ...row, onset: row.entry[0], end: row.entry[1], verdict: undefined, mark };
}

async function change(row, values, said) {
  const [before, after] = await commit(desk.lineId, (rows) => {
    const now = row.id && rows.find((other) => other.id === row.id);
    if (row.id && !now) throw new Error("That entry was changed in another tab.");
    const { onset, end, verdict = "seizure" } = { ...now ?? row, ...values };
    return [now, withMark(now ?? row, values && { onset: hundredths(onset), end: hundredths(end), verdict })];
  });
  const marks = { was: before?.mark, mark: after?.mark };
  undoable.push({ lineId: desk.lineId, row: before ?? after, id: before?.id, ...marks });
  desk.id = after && rowFor(rowsOf(thisLine()), { id: before?.id, mark: after.mark })?.id;
  tell(`${said} ${source.isReport ? "Press S to download the review." : "Saved."}`);
}

/** The selected row, if the reader can see it or has only just left it. */
function rowInSight() {
  const row = selected();
  if (!row) throw new Error("There is no entry here. Press A to add a seizure, or J for the next entry.");
  if (isOnPage(row, CONTEXT_S)) return row;
  throw new Error(`Nothing was changed: ${named(row)} is off this page. Press Enter to go back to it.`);
}

export async function giveVerdict(verdict) {
  const row = rowInSight();
  markSeen();
  await change(row, { verdict }, `${named(row)}: ${WORDS[verdict].toLowerCase()}.`);
}

export async function clear() {
  const row = rowInSight();
  if (!row.mark) return tell(`${named(row)} has no verdict to clear.`);
  await change(row, undefined, `${named(row)}: cleared.`);
}

/** A row's edges with one of them moved. Past the other edge, it takes that along. */
export function movedEdges({ onset, end }, edge, time) {
  const [length, last] = [end - onset, endOf(thisLine())];
  if (edge === "onset") {
    onset = clamp(time, 0, last - SHORTEST_S);
    if (end < onset + SHORTEST_S) end = onset + length;
  } else {
    end = Math.max(time, SHORTEST_S);
    if (end < onset + SHORTEST_S) onset = end - length;
  }
  return { onset: Math.max(0, onset), end: Math.min(end, last) };
}

/** Off the page, an onset belongs to the next entry and an end to the one before. */
function rowForEdge(edge, time) {
  const current = selected();
  if (current && isOnPage(current)) return current;
  const rows = shownRows().filter((row) => row.verdict !== "rejected" || row === current);
  const row = edge === "onset"
    ? rows.find((other) => other.end > time)
    : rows.findLast((other) => other.onset < time);
  if (row && distance(spanOf(row), time) <= FARTHEST_EDGE_S) return row;
  const where = edge === "onset" ? "after" : "before";
  throw new Error(
    `Nothing was changed: there is no entry in the 10 min ${where} the cursor. Press A to add a seizure.`,
  );
}

function checkRecorded(time) {
  if (!isRecorded(thisLine(), time)) {
    throw new Error("Nothing was changed: nothing is recorded at the cursor.");
  }
}

/** Marking an edge says that there is a seizure, unless the row has another verdict. */
export async function setEdge(edge, time) {
  checkRecorded(time);
  const row = rowForEdge(edge, time);
  const edges = movedEdges(row, edge, time);
  const verdict = WORDS[row.verdict ?? "seizure"].toLowerCase();
  const [moved, length] = [clock(thisLine(), edges[edge]), lengthText(edges.end - edges.onset)];
  await change(row, edges, `${row.title}: ${edge} at ${moved}, ${length} long, ${verdict}.`);
}

export async function addSeizure() {
  const time = desk.cursor;
  checkRecorded(time);
  const under = shownRows().find((row) =>
    row.onset - 0.01 <= time && time < row.end && row.verdict !== "rejected"
  );
  if (under) {
    desk.id = under.id;
    return under.verdict === "seizure"
      ? tell(`${named(under)} is marked here already.`)
      : await giveVerdict("seizure");
  }
  const edges = movedEdges({ onset: time, end: time + ADDED_S }, "onset", time);
  const said = `Seizure added at ${clock(thisLine(), time)}. Press E at its end.`;
  await change({ kind: "added", entry: null, ...edges }, {}, said);
}

/** Takes back this tab's last change alone, and only if nobody has changed that row since. */
export async function undo() {
  const last = undoable.at(-1);
  if (!last) return tell("There is nothing to undo in this tab.");
  await commit(last.lineId, (rows) => {
    const now = rowFor(rows, last);
    const isAsLeft = last.mark ? now : !now?.mark;
    if (isAsLeft) return [now, withMark(now ?? last.row, last.was)];
    undoable.pop();
    const title = last.row.title ?? "That seizure";
    throw new Error(`${title} has been changed in another tab since, and stays as it is.`);
  });
  undoable.pop();
  enter(last.lineId);
  const row = rowFor(rowsOf(thisLine()), { id: last.id, mark: last.was });
  if (row && (desk.view !== "eeg" || !isOnPage(row))) open(row);
  desk.id = row?.id;
  if (!row) return tell("Undone. The added seizure is gone.");
  tell(`Undone. ${named(row)}: ${(WORDS[row.verdict] ?? "no verdict").toLowerCase()}.`);
}
