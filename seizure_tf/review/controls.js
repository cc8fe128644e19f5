// What the keys, the buttons and the pointer do.

import { at, canvas, clamp, completeBox, current, gain, goTo, move, next, open } from "./desk.js";
import { seconds, sections, show, showList, timeField, view, viewer, zoom } from "./desk.js";
import { axes, draw, placeOf, STRIP_HEIGHT } from "./traces.js";

// A key that is held down turns pages no faster than they can be read.
const FASTEST_PAGE_MS = 250;
let turnedMs = 0;

function lookAtPage() {
  if (at.recording.judging) at.review.lookAt(at.start, at.start + seconds);
}

function turn(by, event) {
  if (event?.shiftKey) {
    const time = Math.round(2 * at.cursor + by) / 2;
    return move(time, clamp(at.start, time + 1 - seconds, time));
  }
  if (event?.repeat && performance.now() - turnedMs < FASTEST_PAGE_MS) return;
  turnedMs = performance.now();
  lookAtPage();
  move(at.cursor + by * seconds, at.start + by * seconds);
}

function judge(verdict) {
  if (!current()) return;
  lookAtPage();
  at.review.change(at.id, { verdict });
}

const setEdge = (edge) => current() && at.review.change(at.id, at.review.edges(current(), edge, at.cursor));

function save() {
  const href = URL.createObjectURL(new Blob([at.review.table], { type: "text/tab-separated-values" }));
  Object.assign(globalThis.document.createElement("a"), { href, download: at.recording.file }).click();
  at.review.set({ saved: true });
}

function undo() {
  const id = at.review.undo();
  const c = at.review.cases.find((other) => other.id === id);
  if (c && id !== at.id) open(at, c);
}

const READING = {
  arrowleft: (event) => turn(-1, event),
  arrowright: (event) => turn(1, event),
  arrowup: () => gain(1),
  arrowdown: () => gain(-1),
  "+": () => zoom(-1),
  "-": () => zoom(1),
  j: () => next(1),
  k: () => next(-1),
  g: () => timeField.select(),
};
const JUDGING = {
  y: () => judge("seizure"),
  n: () => judge("rejected"),
  u: () => judge("unsure"),
  o: () => setEdge("onset"),
  e: () => setEdge("end"),
  a: () => (at.id = at.review.add(at.cursor)),
  backspace: () => current() && at.review.change(at.id),
  z: undo,
  s: save,
};
const SAME_KEYS = { "=": "+", delete: "backspace" };

function press(key, event) {
  const action = READING[key] ?? (at.recording.judging && JUDGING[key]);
  if (!action) return;
  event?.preventDefault();
  if (event?.repeat && !READING[key]) return;
  action(event);
  show();
}

function onKey(event) {
  const key = event.key.toLowerCase();
  if (event.target === timeField || event.altKey) return;
  if (!(event.ctrlKey || event.metaKey) || key === "z" || key === "s") press(SAME_KEYS[key] ?? key, event);
}

function edgeAt({ offsetX, offsetY }) {
  const { page } = axes(canvas, view());
  const c = at.recording.judging && offsetY > STRIP_HEIGHT && current();
  return c && ["onset", "end"].find((edge) => Math.abs(page.x(c[edge]) - offsetX) < 6);
}

function onPointerDown(event) {
  const { page, strip } = axes(canvas, view());
  const edge = edgeAt(event);
  if (edge) {
    at.dragged = { edge };
    canvas.setPointerCapture(event.pointerId);
  } else if (event.offsetY <= STRIP_HEIGHT) {
    move(strip.time(event.offsetX), strip.time(event.offsetX) - seconds / 2);
  } else move(page.time(event.offsetX), at.start);
  show();
}

function onPointerMove(event) {
  canvas.classList.toggle("on-edge", Boolean(at.dragged || edgeAt(event)));
  if (!at.dragged) return;
  const c = current();
  const time = clamp(axes(canvas, view()).page.time(event.offsetX), at.start, at.start + seconds);
  at.dragged.edges = at.review.edges(c, at.dragged.edge, time);
  draw(canvas, at.recording, view());
}

function onPointerUp() {
  if (at.dragged?.edges) at.review.change(at.id, at.dragged.edges);
  at.dragged = null;
  show();
}

/** A click near a case opens it, since ten seconds of a day are less than a pixel. */
function onOverviewClick(section, event) {
  const { left, width } = event.currentTarget.getBoundingClientRect();
  const { duration } = section.recording;
  const time = clamp((event.clientX - left) / width, 0, 1) * duration;
  const distance = (c) => Math.max(c.onset - time, time - c.end, 0);
  const [nearest] = section.review.cases.sort((a, b) => distance(a) - distance(b));
  const near = nearest && distance(nearest) <= 6 * duration / width;
  const exact = placeOf(section.recording, Math.floor(time)) >= 0 && duration / width < 1;
  if (near && !exact) open(section, nearest);
  else goTo(section, time);
}

function onTimeKey({ key }) {
  const time = timeField.value.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  if (key === "Enter" && timeField.value && time >= 0) goTo(at, time);
  else if (key !== "Escape") return;
  timeField.value = "";
  timeField.blur();
}

function start() {
  globalThis.document.body.classList.add("interactive");
  for (const section of sections) {
    section.element.querySelector(".overview").onclick = (event) => onOverviewClick(section, event);
    for (const row of section.element.querySelectorAll("tr[data-time]")) {
      row.onclick = () => {
        goTo(section, Number(row.dataset.time));
        section.element.scrollIntoView();
      };
    }
    showList(section);
  }
  for (const button of viewer.querySelectorAll("button")) button.onclick = () => press(button.dataset.key);
  Object.assign(canvas, { onpointerdown: onPointerDown, onpointermove: onPointerMove });
  canvas.onlostpointercapture = onPointerUp;
  timeField.onkeydown = onTimeKey;
  completeBox.onchange = () => {
    at.review.set({ complete: completeBox.checked });
    show();
  };
  addEventListener("keydown", onKey);
  addEventListener("resize", show);
  addEventListener("storage", () => { // the same page in another tab
    for (const section of sections) section.review.load();
    show();
  });
  addEventListener("beforeunload", (event) => {
    if (sections.some(({ review }) => !review.kept && !review.state.saved)) event.preventDefault();
  });
  const waiting = (section) => section.review.cases.find((c) => !c.verdict && c.kind !== "near");
  const first = sections.find(waiting) ?? at;
  open(first, waiting(first) ?? first.review.cases[0]);
}

if (at) start();
