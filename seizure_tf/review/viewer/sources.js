// Where the viewer's data comes from: the review server, or the saved report itself.
//
// Both have `settings`, `timelines` and `pending`, and these methods:
//   refresh(wanted)                      whether anything has changed
//   details(file)                        its probability, trends, montages and rate
//   samples(file, details, start, count) a Float32Array of µV for each channel
//   save(changes)                        false if another tab was first; else the reviews are stored

export const NO_SIGNAL = 63;
/** One value of a series that signal.py or report.py packed as text. */
export const code = (text, at) => (at >= 0 && at < text.length ? text.charCodeAt(at) - 63 : NO_SIGNAL);

const MOST_DETAILS = 2000;
const PATIENCE_MS = 30000;
const NO_SERVER = "The server does not answer. Start seizure-tf review again, and open its new address.";

class ServerSource {
  timelines = [];
  #version = 0;
  #details = new Map();

  async #ask(path, query, options) {
    const address = `${path}${location.search}&${new URLSearchParams(query)}`;
    const response = await fetch(address, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) })
      .catch(() => Promise.reject(new Error(NO_SERVER)));
    if (response.ok || response.status === 409) return response;
    const isJson = response.headers.get("content-type") === "application/json";
    throw new Error(isJson ? (await response.json()).error : await response.text());
  }

  #take({ version, pending, timelines, settings }) {
    this.settings ??= settings;
    if (version <= this.#version) return false;
    [this.#version, this.pending] = [version, pending];
    for (const line of timelines) this.timelines[line.id] = line;
    return true;
  }

  async refresh(wanted) {
    const query = { since: this.#version, ...(wanted === undefined ? {} : { wanted }) };
    return this.#take(await (await this.#ask("state", query)).json());
  }

  async details(file) {
    const key = `${file.id} ${file.version}`;
    if (!this.#details.has(key)) {
      const details = await (await this.#ask("details", { file: file.id })).json();
      if (this.#details.size >= MOST_DETAILS) this.#details.clear();
      this.#details.set(key, details);
    }
    return this.#details.get(key);
  }

  async samples(file, { channels }, start, count) {
    const buffer = await (await this.#ask("samples", { file: file.id, start, count })).arrayBuffer();
    return Array.from({ length: channels }, (_, n) => new Float32Array(buffer, 4 * count * n, count));
  }

  async save(changes) {
    const sent = changes.map(({ file, table }) => ({ file: file.id, revision: file.review.revision, table }));
    const body = JSON.stringify(sent);
    const response = await this.#ask("reviews", { since: this.#version }, { method: "POST", body });
    if (response.ok) this.#take(await response.json());
    return response.ok;
  }
}

/** A page on disk cannot write files. It keeps verdicts in the browser until they are downloaded. */
class ReportSource {
  isReport = true;
  pending = 0;
  /** False once the browser has refused to store the verdicts. */
  isKept = true;
  #stored = new Map();

  constructor(data, samples) {
    Object.assign(this, { settings: data.settings, timelines: data.timelines, allDetails: data.details });
    this.packed = samples;
    // Browsers give all pages on disk one store, so verdicts are kept under what they were given on.
    for (const file of this.timelines.flatMap((line) => line.files)) {
      file.key = `seizure-tf review ${file.download} ${file.checksum} ${file.review?.revision}`;
    }
  }

  #take(file, text) {
    if (!text || text === this.#stored.get(file.key)) return false;
    this.#stored.set(file.key, text);
    Object.assign(file, JSON.parse(text));
    // A new object, since what is derived from a timeline is cached under it.
    this.timelines = this.timelines.map((line) => (line.files.includes(file) ? { ...line } : line));
    return true;
  }

  store(file, review, isUnsaved) {
    const text = JSON.stringify({ review, isUnsaved });
    this.#take(file, text);
    try {
      localStorage.setItem(file.key, text);
    } catch {
      this.isKept = false;
    }
  }

  refresh() {
    try {
      const files = this.isKept ? this.timelines.flatMap((line) => line.files) : [];
      return files.map((file) => this.#take(file, localStorage.getItem(file.key))).includes(true);
    } catch {
      return (this.isKept = false);
    }
  }

  details(file) {
    return this.allDetails[file.id];
  }

  samples(file, { channels, rate, clips }, start, count) {
    const rows = Array.from({ length: channels }, () => new Float32Array(count).fill(NaN));
    const text = this.packed[file.id].textContent;
    let before = 0;
    for (const [from, to] of clips) {
      const stop = Math.min(to, (start + count) / rate);
      for (let second = Math.max(from, Math.floor(start / rate)); second < stop; second++) {
        rows.forEach((row, channel) => {
          const at = ((before + second - from) * channels + channel) * (rate + 3);
          const step = 2 ** ((code(text, at) - 15) / 3);
          let sum = code(text, at + 1) * 64 + code(text, at + 2) - 2048;
          for (let i = 0; i < rate; i++) {
            const change = code(text, at + 3 + i);
            sum = change === NO_SIGNAL ? 0 : sum + change - 31;
            if (change !== NO_SIGNAL) row[second * rate + i - start] = step * sum; // ignored outside the row
          }
        });
      }
      before += to - from;
    }
    return rows;
  }

  save(changes) {
    for (const { file, review } of changes) this.store(file, review, true);
    return true;
  }
}

export const { document, location } = globalThis;
const embedded = document.querySelector("#data");
export const source = embedded
  ? new ReportSource(JSON.parse(embedded.textContent), document.querySelectorAll(".samples"))
  : new ServerSource();
