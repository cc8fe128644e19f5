// What the keys, the buttons and the pointer do.

import {
  addSeizure,
  clear,
  daySpan,
  desk,
  enter,
  giveVerdict,
  markSeen,
  move,
  movedEdges,
  open,
  openWaiting,
  saveSeen,
  selected,
  setEdge,
  showDay,
  shownRows,
  step,
  tell,
  thisLine,
  undo,
} from "./desk.js";
import { CHOICES, find, findAll, make, redraw, show, showMessage, unsavedFiles } from "./lists.js";
import { axis } from "./pen.js";
import { document, location, source } from "./sources.js";
import {
  clamp,
  counted,
  DAY_S,
  distance,
  elapsed,
  endOf,
  fileAt,
  gapsOf,
  least,
  lengthText,
  midnightOf,
  momentText,
  parseMoment,
  spanOf,
} from "./time.js";
import { pageAxes, STRIP_HEIGHT } from "./traces.js";
import { reviewOf, rowsOf, seenOf } from "./verdicts.js";

// A key that is held down turns pages no faster than they can be read.
const FASTEST_PAGE_MS = 250;
const POLL_MS = 1500;
const SAME_KEYS = { "=": "+", delete: "backspace", escape: "d" };

let queue = Promise.resolve();
let nQueued = 0;
let turnedMs = 0;
let seenTimer;
let dragged;

/** Actions run one at a time, each after the last is saved and drawn. So a verdict is on what was shown. */
function act(action, { quiet = false } = {}) {
  document.body.ariaBusy = String(++nQueued > 0);
  queue = queue.then(async () => {
    try {
      if (!quiet) tell("");
      await action();
    } catch (error) {
      tell(error.message, true);
    }
    await show();
    remember();
  }).catch((error) => {
    tell(error.message, true);
    showMessage();
  }).finally(() => (document.body.ariaBusy = String(--nQueued > 0)));
}

const refresh = () => act(() => {}, { quiet: true });

/** The address holds the place, for a reload and for the Back button. */
function remember() {
  const hash = `#${desk.view}/${desk.lineId}/${desk.start}/${desk.cursor.toFixed(1)}`;
  const isNewView = location.hash && location.hash.split("/")[0] !== `#${desk.view}`;
  if (hash !== location.hash) globalThis.history[isNewView ? "pushState" : "replaceState"](null, "", hash);
}

function recall() {
  const [, view, lineId, start, cursor] =
    /^#(patients|day|eeg)\/(\d+)\/(\d+)\/([\d.]+)$/.exec(location.hash) ?? [];
  if (!source.timelines[lineId]) return;
  enter(Number(lineId));
  move(Number(cursor), Number(start));
  desk.view = view;
  return true;
}

function turn(by, event) {
  if (desk.view === "day") {
    const shift = by * (desk.to - desk.from) * (desk.to - desk.from < DAY_S ? 0.5 : 1);
    return showDay(desk.from + shift, desk.to + shift);
  }
  if (desk.view !== "eeg") return;
  if (event?.shiftKey) {
    const time = Math.round(2 * desk.cursor + by) / 2;
    return move(time, clamp(desk.start, time + 1 - desk.seconds, time));
  }
  markSeen();
  clearTimeout(seenTimer);
  seenTimer = setTimeout(() => act(saveSeen, { quiet: true }), 2 * FASTEST_PAGE_MS);
  const [before, start] = [desk.start, desk.start + by * desk.seconds];
  const gap = gapsOf(thisLine()).find(([onset, end]) => onset <= start && end >= start + desk.seconds);
  const next = !gap ? start : by > 0 ? Math.floor(gap[1]) : Math.ceil(gap[0]) - desk.seconds;
  move(desk.cursor + next - before, next);
  if (gap) tell(`Skipped a gap of ${lengthText(gap[1] - gap[0])}.`);
  if (desk.start === before) tell(`This is the ${by > 0 ? "end" : "start"} of the recording.`);
}

function stepSetting(key, by) {
  desk[key] = CHOICES[key][CHOICES[key].indexOf(desk[key]) + by] ?? desk[key];
}

function zoom(by, around) {
  if (desk.view === "day") {
    const isCursorShown = desk.cursor > desk.from && desk.cursor < desk.to;
    around ??= isCursorShown ? desk.cursor : (desk.from + desk.to) / 2;
    return showDay(...[desk.from, desk.to].map((edge) => around + (edge - around) * 2 ** by));
  }
  if (desk.view !== "eeg") return;
  const fraction = (desk.cursor - desk.start) / desk.seconds;
  stepSetting("seconds", by);
  move(desk.cursor, desk.cursor - fraction * desk.seconds + 0.5);
}

/** The choice after the present one, and the first after the last. */
const following = (choices, present) => choices[(choices.indexOf(present) + 1) % choices.length] ?? present;

function next(by) {
  if (desk.tab === "notes") desk.tab = "events";
  const lines = desk.view === "patients" ? source.timelines : [thisLine()];
  if (desk.view === "eeg" || by < 0 || !openWaiting(lines)) step(by);
}

function openEeg() {
  if (desk.view === "patients") return next(1);
  if (selected()) open(selected());
  else move(desk.cursor, desk.start);
}

async function download() {
  await saveSeen();
  if (!source.isReport) return tell("Every verdict is saved as you give it.");
  const files = unsavedFiles().length
    ? unsavedFiles()
    : [fileAt(thisLine(), desk.cursor)].filter((file) => file.review);
  for (const [n, file] of files.entries()) {
    if (file.locked) throw new Error(file.locked);
    if (n) await new Promise((done) => setTimeout(done, 150)); // browsers drop downloads that come faster
    const line = source.timelines.find((other) => other.files.includes(file));
    const { table } = reviewOf(file, rowsOf(line), seenOf(line));
    const href = URL.createObjectURL(new Blob([table], { type: "text/tab-separated-values" }));
    make("a", { href, download: file.download }).click();
    source.store(file, file.review, false);
  }
  if (files.length === 1) tell(`Put ${files[0].download} beside ${files[0].name}.`);
  else tell(`Downloaded ${counted(files.length, "review")}. Put each beside its recording.`);
}

const READING = {
  arrowleft: (event) => turn(-1, event),
  arrowright: (event) => turn(1, event),
  arrowup: () => stepSetting("microvolts", -1),
  arrowdown: () => stepSetting("microvolts", 1),
  "+": () => zoom(-1),
  "-": () => zoom(1),
  j: () => next(1),
  k: () => next(-1),
  m: () => {
    const select = find("[data-setting=montage]");
    desk.montage = following([...select.options].map((option) => option.value), select.value);
  },
  q: () => (desk.tab = following(findAll("[data-tab]:not([hidden])").map((e) => e.dataset.tab), desk.tab)),
  p: () => (desk.view = "patients"),
  d: () => showDay(desk.from, desk.to),
  enter: openEeg,
  "?": () => find("dialog").showModal(),
};
const VERDICT_KEYS = {
  y: () => giveVerdict("seizure"),
  n: () => giveVerdict("rejected"),
  u: () => giveVerdict("unsure"),
  o: () => setEdge("onset", desk.cursor),
  e: () => setEdge("end", desk.cursor),
  a: addSeizure,
  backspace: clear,
  z: undo,
  s: download,
};

function press(key, event) {
  const action = READING[key] ?? (source.settings.reviewable && VERDICT_KEYS[key]);
  if (!action) return;
  event?.preventDefault();
  const isTooSoon = nQueued || performance.now() - turnedMs < (event?.shiftKey ? 0 : FASTEST_PAGE_MS);
  if (event?.repeat && (!READING[key] || isTooSoon)) return;
  turnedMs = performance.now();
  act(() => {
    if (VERDICT_KEYS[key] && !"zs".includes(key) && desk.view !== "eeg") {
      throw new Error("Verdicts are given on the EEG. Press Enter to open it.");
    }
    return action(event);
  });
}

function onKey(event) {
  const key = event.key.toLowerCase();
  if (event.target.matches("input, select") || find("dialog").open || event.altKey) return;
  if ((event.ctrlKey || event.metaKey) && key !== "z" && key !== "s") return;
  if (key === "enter" && event.target.matches("tr")) return event.target.click();
  if (key === "enter" && event.target.matches("button")) return;
  if (key !== "g") return press(SAME_KEYS[key] ?? key, event);
  event.preventDefault();
  find(".time").select();
}

function onTimeKey({ key, target }) {
  const typed = target.value;
  if (key !== "Enter" && key !== "Escape") return;
  target.value = "";
  target.blur();
  if (key === "Escape" || !typed.trim()) return;
  act(() => {
    const line = thisLine();
    const isCursorShown = desk.cursor >= desk.from && desk.cursor <= desk.to;
    const time = parseMoment(typed, line, isCursorShown ? desk.cursor : (desk.from + desk.to) / 2);
    desk.id = undefined;
    move(time);
    const { offset, name } = fileAt(line, time);
    tell(`${momentText(line, time)} is ${elapsed(time - offset)} into ${name}.`);
  });
}

function onClick({ target, detail }) {
  const { dataset } = target.closest("[data-key], [data-tab], [data-line], [data-day], [data-place]") ?? {};
  if (!dataset) return;
  if (detail) document.activeElement.blur(); // else Enter would press the button again
  if (dataset.key) return detail > 1 && VERDICT_KEYS[dataset.key] ? undefined : press(dataset.key);
  act(() => {
    if (dataset.line) enter(Number(dataset.line));
    const row = rowsOf(thisLine()).find(({ id }) => id === dataset.id);
    if (dataset.tab) desk.tab = dataset.tab;
    else if (dataset.line) showDay(...daySpan(thisLine(), desk.cursor));
    else if (dataset.day) showDay(...[0, 1].map((n) => midnightOf(thisLine(), Number(dataset.day) + n)));
    else if (row) open(row);
    else move(Number(dataset.place));
  });
}

function onChoice({ target }) {
  const { value, dataset: { setting } } = target;
  if (!target.matches("select")) return;
  target.blur();
  act(() => {
    const offset = !setting && thisLine().files.find(({ id }) => id === Number(value)).offset;
    if (!setting) return move(offset, offset);
    desk[setting] = ["montage", "mains"].includes(setting) ? value : Number(value);
    if (setting === "seconds") {
      move(desk.cursor, clamp(desk.start, desk.cursor + 1 - desk.seconds, desk.cursor));
    }
  });
}

/** A click near an entry opens it, since ten seconds of a day are less than a pixel. */
function onDayClick({ target, offsetX, offsetY }) {
  act(() => {
    const span = desk.view === "day" ? [desk.from, desk.to] : daySpan(thisLine(), desk.cursor);
    const time = axis(target, ...span);
    const at = clamp(time.time(offsetX), 0, endOf(thisLine()));
    const away = (row) => distance(spanOf(row), at);
    const isOnEntries = desk.view === "day" && offsetY < 50;
    const nearest = least(isOnEntries ? rowsOf(thisLine()) : shownRows(), away);
    if (nearest && away(nearest) * time.scale <= 5 && (isOnEntries || time.scale < 1)) open(nearest);
    else move(at);
  });
}

function onDayWheel(event) {
  event.preventDefault();
  const around = axis(event.target, desk.from, desk.to).time(event.offsetX);
  if (!nQueued) act(() => zoom(clamp(event.deltaY / 200, -1, 1), around));
}

function onDayHover({ target, offsetX }) {
  const [line, time] = [thisLine(), axis(target, desk.from, desk.to).time(offsetX)];
  target.title = time >= 0 && time <= endOf(line)
    ? `${momentText(line, time)}\n${fileAt(line, time).name}`
    : "";
}

const tracesAxes = () => pageAxes(find(".traces"), { ...desk, current: selected() });

function edgeAt({ offsetX, offsetY }) {
  const row = source.settings.reviewable && offsetY > STRIP_HEIGHT && selected();
  return row && ["onset", "end"].find((edge) => Math.abs(tracesAxes().page.x(row[edge]) - offsetX) < 6);
}

function onPointerDown(event) {
  const { page, strip } = tracesAxes();
  const edge = edgeAt(event);
  if (edge) {
    dragged = { edge, x: event.offsetX };
    event.target.setPointerCapture(event.pointerId);
  } else if (event.offsetY <= STRIP_HEIGHT) {
    act(() => move(strip.time(event.offsetX), strip.time(event.offsetX) - desk.seconds / 2));
  } else act(() => move(page.time(event.offsetX), desk.start));
}

function onPointerMove(event) {
  event.target.classList.toggle("on-edge", Boolean(dragged || edgeAt(event)));
  if (!dragged || (dragged.time === undefined && Math.abs(event.offsetX - dragged.x) < 3)) return;
  dragged.time = clamp(tracesAxes().page.time(event.offsetX), desk.start, desk.start + desk.seconds);
  redraw(movedEdges(selected(), dragged.edge, dragged.time));
}

function onPointerUp() {
  const { edge, time, x } = dragged ?? {};
  dragged = undefined;
  if (edge) {
    act(() => (time === undefined ? move(tracesAxes().page.time(x), desk.start) : setEdge(edge, time)));
  }
}

/** Show what the detector, another tab or another reader has changed. */
async function poll() {
  try {
    const changed = !nQueued && !dragged && await source.refresh(desk.lineId);
    if (changed) refresh();
  } catch (error) {
    if (!desk.isError) tell(error.message, true);
    showMessage();
  }
  setTimeout(poll, POLL_MS);
}

async function start() {
  await source.refresh();
  [desk.from, desk.to] = daySpan(thisLine(), 0);
  if (!recall() && source.timelines.length === 1) {
    if (!source.isReport) desk.view = "day";
    else if (!openWaiting(source.timelines)) move(shownRows()[0]?.onset ?? 0);
  }
  if (source.isKept === false) {
    tell("This browser will not keep verdicts over a reload. Press S before you leave.", true);
  }
  Object.assign(document, { onkeydown: onKey, onclick: onClick, onchange: onChoice });
  Object.assign(find(".traces"), {
    onpointerdown: onPointerDown,
    onpointermove: onPointerMove,
    onlostpointercapture: onPointerUp,
  });
  Object.assign(find(".trends"), { onclick: onDayClick, onwheel: onDayWheel, onpointermove: onDayHover });
  find(".overview").onclick = onDayClick;
  find(".time").addEventListener("keydown", (event) => {
    event.stopPropagation();
    onTimeKey(event);
  });
  new globalThis.ResizeObserver(refresh).observe(find("main"));
  globalThis.matchMedia("(prefers-color-scheme: dark)").onchange = refresh;
  addEventListener("popstate", () => act(recall));
  addEventListener("beforeunload", (e) => unsavedFiles().length && !source.isKept && e.preventDefault());
  setTimeout(poll, POLL_MS);
}

act(start);
