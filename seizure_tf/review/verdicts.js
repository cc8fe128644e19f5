// One recording's review: the verdicts, the time that was looked at, and the table that they are saved as.

// Around an event that is undecided or unsure, this much time may still be part of a seizure.
const DOUBT_S = 30;
const SHORTEST_S = 0.5;
const ROW_TYPES = { seizure: "sz", annotated: "sz", rejected: "bckg" };
const VERDICTS = ["seizure", "rejected", "unsure"];

/** `rows` are [onset, end, label] and tile the recording. Gives them with `onset` to `end` relabelled. */
function paint(rows, onset, end, label) {
  const painted = [];
  for (const [from, to, old] of rows) {
    const [a, b] = [onset, end].map((time) => Math.min(Math.max(Math.round(time * 100) / 100, from), to));
    for (const row of [[from, a, old], [a, b, label], [b, to, old]]) {
      if (row[1] <= row[0]) continue;
      if (painted.at(-1)?.[2] === row[2]) painted.at(-1)[1] = row[1];
      else painted.push(row);
    }
  }
  return painted;
}

export class Review {
  #history = [];
  /** False once the browser has refused to store the verdicts. */
  kept = true;

  constructor(recording) {
    this.recording = recording;
    this.key = `seizure-tf review ${recording.key}`;
    this.blank = [[0, Math.round(recording.duration * 100) / 100, "unreviewed"]];
    this.state = { changes: {}, nAdded: 0, seen: this.blank, complete: false, saved: true };
    this.load();
  }

  load() {
    try {
      Object.assign(this.state, JSON.parse(localStorage.getItem(this.key)));
    } catch {
      this.kept = false;
    }
  }

  set(values) {
    Object.assign(this.state, { saved: false }, values);
    try {
      localStorage.setItem(this.key, JSON.stringify(this.state));
    } catch {
      this.kept = false;
    }
  }

  /** The page's cases as the reader has changed them, and those added, in order of time. */
  get cases() {
    const { cases } = this.recording;
    const ids = new Set([...cases.keys(), ...Object.keys(this.state.changes).map(Number)]);
    const added = { kind: "added", title: "Added", channels: [], events: [] };
    return [...ids]
      .map((id) => ({ id, ...(cases[id] ?? added), ...this.state.changes[id] }))
      .sort((a, b) => a.onset - b.onset);
  }

  /** Without `values`, the case is as it came; one that was added is gone. */
  change(id, values) {
    const { [id]: old, ...others } = this.state.changes;
    this.#history.push([id, this.state.changes]);
    this.set({ changes: values ? { ...others, [id]: { ...old, ...values } } : others });
  }

  add(onset) {
    const id = this.recording.cases.length + this.state.nAdded++;
    this.change(id, { ...this.edges({ onset, end: onset + 10 }, "onset", onset), verdict: "seizure" });
    return id;
  }

  /** A case's edges with one of them moved. Past the other edge, it takes that along. */
  edges({ onset, end }, edge, time) {
    const { duration } = this.recording;
    const length = end - onset;
    if (edge === "onset") {
      onset = Math.max(0, Math.min(time, duration - SHORTEST_S));
      if (end < onset + SHORTEST_S) end = onset + length;
    } else {
      end = Math.max(time, SHORTEST_S);
      if (end < onset + SHORTEST_S) onset = end - length;
    }
    return { onset: Math.max(0, onset), end: Math.min(end, duration) };
  }

  /** Gives the id of the case that it changed. */
  undo() {
    const [id, changes] = this.#history.pop() ?? [];
    if (changes) this.set({ changes });
    return id;
  }

  lookAt(onset, end) {
    let { seen } = this.state;
    for (const [from, to] of this.recording.clips) {
      if (from < end && to > onset) seen = paint(seen, Math.max(from, onset), Math.min(to, end), "bckg");
    }
    if (String(seen) !== String(this.state.seen)) this.set({ seen });
  }

  /** What is known of every moment. Later layers cover earlier ones. */
  get rows() {
    const { earlier, noSignal, duration } = this.recording;
    const { cases } = this;
    const spans = (test) => cases.filter(test).map((c) => [c.onset, c.end]);
    const widened = ([onset, end]) => [onset - DOUBT_S, end + DOUBT_S];
    const undecided = (c) => c.kind === "event" && !c.verdict;
    const unsure = (c) => (c.verdict ?? c.kind) === "unsure";
    const layers = [
      ["unreviewed", spans((c) => undecided(c) || unsure(c)).map(widened)],
      ["bckg", this.state.complete ? [[0, duration]] : earlier.background],
      ["rejected", [...earlier.rejected, ...spans((c) => c.verdict === "rejected")]],
      ["unreviewed", noSignal],
      ["unsure", spans(unsure)],
      ["annotated", spans((c) => c.kind === "annotated" && !c.verdict)],
      ["seizure", spans((c) => c.verdict === "seizure")],
    ];
    let rows = this.state.seen;
    for (const [label, layer] of layers) for (const span of layer) rows = paint(rows, ...span, label);
    return rows;
  }

  /** SzCORE's columns and `verdict`. It holds no text from the recording. */
  get table() {
    const header = "onset duration eventType confidence channels dateTime recordingDuration verdict".split(
      " ",
    );
    const lines = this.rows.map(([onset, end, label]) => [
      onset.toFixed(2),
      (end - onset).toFixed(2),
      ROW_TYPES[label] ?? label,
      ...Array(3).fill("n/a"),
      this.recording.duration.toFixed(2),
      VERDICTS.includes(label) ? label : "n/a",
    ]);
    return [header, ...lines].map((cells) => `${cells.join("\t")}\n`).join("");
  }
}
