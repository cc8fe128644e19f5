// The page of `monitor --serve`. Names come from the stream, so they are only ever set as text.
const { document } = globalThis;
const ROW_SIZES_UV = [100, 200, 500, 1000, 2000];
const MISSING = -32768;
const POLL_MS = 1000;
const PATIENCE_MS = 4000;

const find = (selector) => document.querySelector(selector);

function item(text, detail = "") {
  const row = document.createElement("li");
  const small = document.createElement("small");
  small.textContent = detail;
  row.append(text, small);
  return row;
}

// A line that breaks wherever x moves by more than longestStep.
function line(points, longestStep) {
  return points.map(([x, y], i) => `${i && x - points[i - 1][0] <= longestStep ? "L" : "M"}${x} ${y}`).join(
    "",
  );
}

function banner(state, detail) {
  find("header").dataset.state = state;
  find("h1").textContent = state;
  find("#detail").textContent = detail;
  document.title = `${state} - seizure-tf monitor`;
}

function channelRow(channel, width, rowUv) {
  const row = find("template").content.firstElementChild.cloneNode(true);
  const [name, svg, quality] = row.children;
  const limited = (uv) => Math.max(-rowUv, Math.min(rowUv, uv));
  const samples = new Int16Array(Uint8Array.from(atob(channel.trace), (c) => c.charCodeAt(0)).buffer);
  const points = [...samples].flatMap((uv, x) => (uv === MISSING ? [] : [[x, limited(uv)]]));
  name.textContent = channel.name;
  svg.setAttribute("viewBox", `0 ${-rowUv / 2} ${width} ${rowUv}`);
  svg.firstElementChild.setAttribute("d", line(points, 1));
  const size = channel.rms_uv === null ? "" : ` ${Math.round(channel.rms_uv)} µV`;
  quality.textContent = channel.quality + size;
  quality.classList.toggle("bad", channel.quality !== "ok");
  return row;
}

function show(now) {
  const isStuck = !now.healthy && !["starting", "no signal"].includes(now.state);
  const open = now.events.find((event) => event.duration_s === null);
  const details = [
    now.reason,
    open && `${open.kind} since ${open.onset.slice(11)}`,
    now.behind_s && `${now.behind_s} s behind`,
    `updated ${new Date().toLocaleTimeString()}`,
  ];
  banner(isStuck ? "not classifying" : now.state, details.filter(Boolean).join(" · "));
  find("#problems").replaceChildren(...now.problems.map((text) => item(text)));
  find("#threshold").setAttribute("d", `M-300 ${-now.threshold}H0`);
  find("#curve").setAttribute("d", line(now.probabilities.map(([x, p]) => [x, -p]), 6));
  const sizes = now.channels.map((channel) => channel.rms_uv).filter(Boolean).sort((a, b) => a - b);
  const rowUv = ROW_SIZES_UV.find((uv) => uv >= 4 * (sizes[sizes.length >> 1] ?? 0)) ?? ROW_SIZES_UV.at(-1);
  find("#scale").textContent = `last ${now.trace_s} s; ${rowUv} µV a row, negative up`;
  const rows = now.channels.map((channel) => channelRow(channel, now.trace_s * now.trace_hz, rowUv));
  find("#channels").replaceChildren(...(rows.length ? rows : ["Waiting for samples."]));
  const events = now.events.map((event) =>
    item(
      `${event.onset} ${event.kind}, ${event.duration_s === null ? "under way" : `${event.duration_s} s`}`,
      [`confidence ${event.confidence.toFixed(2)}`, ...event.channels].join(", "),
    )
  );
  find("#events").replaceChildren(...(events.length ? events : [item("None since the monitor started.")]));
  find("#about").textContent = `${now.model} on ${now.source}`;
}

let heardAt = null;

async function poll() {
  try {
    const response = await fetch(`state${location.search}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(await response.text());
    show(await response.json());
    heardAt = new Date();
  } catch (error) {
    const since = heardAt ? `Nothing heard since ${heardAt.toLocaleTimeString()}. ` : "";
    banner(
      "no connection",
      since + (error.name === "Error" ? error.message : "The monitor may have stopped."),
    );
  }
  setTimeout(poll, POLL_MS);
}

poll();
