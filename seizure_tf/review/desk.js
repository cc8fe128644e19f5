// The viewer and its place. It moves to whichever recording is being read.

import { clock, CONTEXT_S, draw, extent } from "./traces.js";
import { Review } from "./verdicts.js";

const { document } = globalThis;
const MICROVOLTS = [5, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000, 2000, 5000, 20000];
const PAGE_SECONDS = [5, 10, 20, 30, 60];
const WORDS = { seizure: "Seizure", rejected: "Not a seizure", unsure: "Unsure" };

export const viewer = document.querySelector("#viewer").content.firstElementChild;
export const [canvas, timeField, completeBox] = ["canvas", ".time", ".complete input"].map((s) =>
  viewer.querySelector(s)
);
export const sections = [...document.querySelectorAll(".recording")].map((element) => {
  const recording = JSON.parse(element.querySelector(".data").textContent);
  recording.samples = element.querySelector(".samples").textContent;
  const microvolts = MICROVOLTS.find((value) => value >= recording.microvolts) ?? MICROVOLTS.at(-1);
  const rows = [...element.querySelector(".cases tbody").rows];
  return { element, recording, rows, microvolts, review: new Review(recording), start: 0, cursor: 0 };
});
export let at = sections[0];
export let seconds = 10;

export const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const stepped = (steps, value, by) => steps[steps.indexOf(value) + by] ?? value;
export const current = () => at.review.cases.find((c) => c.id === at.id);

export function view() {
  const cases = at.review.cases.map((c) => (c.id === at.id ? { ...c, ...at.dragged?.edges } : c));
  return { ...at, seconds, cases, current: cases.find((c) => c.id === at.id) };
}

export function showList(section) {
  const { element, recording, rows, review } = section;
  element.querySelector(".cases tbody").replaceChildren(...review.cases.map((c) => {
    const row = rows[c.id] ??= document.createElement("tr");
    while (row.cells.length < 4) row.insertCell();
    if (c.kind === "added") row.cells[2].textContent = c.title;
    row.cells[0].textContent = clock(c.onset);
    row.cells[1].textContent = `${Math.round(c.end - c.onset)} s`;
    Object.assign(row.cells[3], { textContent: WORDS[c.verdict] ?? "", className: c.verdict ?? "" });
    row.ariaCurrent = String(section === at && c.id === at.id);
    row.onclick = () => open(section, c);
    return row;
  }));
  const known = recording.judging ? review.rows : [];
  for (const path of element.querySelectorAll(".overview g path")) {
    const own = known.filter(([, , label]) => path.classList.contains(label));
    path.setAttribute("d", own.map(([onset, end]) => `M${onset} 0H${end}v9H${onset}z`).join(""));
  }
  const here = section === at ? `M${at.start} 0h${seconds}v88h-${seconds}z` : "";
  element.querySelector(".here").setAttribute("d", here);
  return known;
}

export function show() {
  const { recording, review } = at;
  const now = view();
  const c = now.current;
  const reviewed = showList(at).reduce((sum, [a, b, label]) => sum + (label === "unreviewed" ? 0 : b - a), 0);
  viewer.querySelector(".title").textContent = c
    ? [c.title, c.outcome, `${clock(c.onset)} to ${clock(c.end)}`].filter(Boolean).join(" · ")
    : `No event at ${clock(at.cursor)}`;
  for (const button of viewer.querySelectorAll("[data-verdict]")) {
    button.disabled = !c;
    button.ariaPressed = String(c?.verdict === button.dataset.verdict);
  }
  const nJudged = now.cases.filter((other) => other.verdict).length;
  viewer.querySelector(".progress").textContent = [
    `${nJudged} of ${now.cases.length} judged, ${clock(reviewed)} reviewed.`,
    review.state.saved ? `Put ${recording.file} beside the recording.` : "Not saved yet.",
    review.kept ? "" : "This browser will not keep the verdicts over a reload.",
  ].join(" ");
  viewer.querySelector(".save").classList.toggle("due", !review.state.saved);
  completeBox.checked = review.state.complete;
  completeBox.parentElement.hidden = !recording.annotated;
  viewer.classList.toggle("read-only", !recording.judging);
  canvas.style.setProperty("--rows", recording.channels.length);
  draw(canvas, recording, now);
}

function enter(section) {
  const left = at;
  at = section;
  if (section.element.contains(viewer)) return;
  section.element.querySelector(".desk").prepend(viewer);
  showList(left);
  if (left !== section) section.element.scrollIntoView();
}

/** Put the cursor at `time` and start the page at `start`. The case stays the same while it is in reach. */
export function move(time, start) {
  const { duration } = at.recording;
  at.start = clamp(Math.floor(start), 0, Math.max(0, Math.ceil(duration) - seconds));
  at.cursor = clamp(time, at.start, Math.min(at.start + seconds, duration));
  const reaches = (c, margin) =>
    extent(c)[0] - margin <= at.start + seconds && extent(c)[1] + margin >= at.start;
  const c = current();
  // A case that is being added may run for minutes before its end is set.
  if (c && reaches(c, c.kind === "added" ? 20 * CONTEXT_S : CONTEXT_S)) return;
  at.id = at.review.cases.find((other) => reaches(other, 0))?.id;
}

export function open(section, c) {
  enter(section);
  at.id = c?.id;
  move(c?.onset ?? 0, (c?.onset ?? 0) - seconds / 5);
  show();
  const row = at.rows[at.id];
  const list = row?.closest(".cases");
  list?.scrollTo(0, row.offsetTop - list.clientHeight / 2);
}

export function goTo(section, time) {
  enter(section);
  at.id = undefined;
  move(time, time - seconds / 5);
  show();
}

export function next(by) {
  const { cases } = at.review;
  const ahead = by > 0 ? cases.find((c) => c.onset > at.cursor) : cases.findLast((c) => c.onset < at.cursor);
  const target = current() ? cases[cases.findIndex((c) => c.id === at.id) + by] : ahead;
  if (target) return open(at, target);
  const place = sections.indexOf(at);
  const others = by > 0 ? sections.slice(place + 1) : sections.slice(0, place).reverse();
  const section = others.find((other) => other.review.cases.length);
  if (section) open(section, section.review.cases.at(by > 0 ? 0 : -1));
}

export function zoom(by) {
  const share = (at.cursor - at.start) / seconds;
  seconds = stepped(PAGE_SECONDS, seconds, by);
  move(at.cursor, at.cursor - share * seconds + 0.5);
}

export function gain(by) {
  at.microvolts = stepped(MICROVOLTS, at.microvolts, -by);
}
