// A timeline's entries with their verdicts, the tables that those are saved as, and agreement between readers.
//
// A mark is one verdict: { onset, end, verdict, entry }. Its `entry` is the span of what it is about, or null
// for an added seizure. Files hold marks in their own time, cut at their edges.

import { source } from "./sources.js";
import {
  clamp,
  common,
  extentOf,
  gathered,
  hundredths,
  least,
  merged,
  overlap,
  shifted,
  spanOf,
  without,
} from "./time.js";

export const WORDS = { seizure: "Seizure", rejected: "Not a seizure", unsure: "Unsure" };
const COLUMNS =
  "onset duration eventType confidence channels dateTime recordingDuration verdict entryOnset entryEnd recordingChecksum";
const ROUNDING_S = 0.021;

const isSameSpan = (a, b) => Boolean(a && b) && a.every((edge, i) => Math.abs(edge - b[i]) < 3 * ROUNDING_S);
export const isSameMark = (a, b) =>
  a && b ? a.verdict === b.verdict && isSameSpan(spanOf(a), spanOf(b)) : !a && !b;

/** One reader's marks on the timeline, with the pieces of one that lies in several files joined. */
function marksOf(line, reviewOf) {
  const marks = [];
  for (const file of line.files) {
    const earlier = marks.slice();
    for (const piece of reviewOf(file)?.marks ?? []) {
      const [onset, end] = spanOf(piece).map((time) => hundredths(time + file.offset));
      const entry = piece.entry?.map((time) => hundredths(time + file.offset)) ?? null;
      const isOpen = piece.end > file.duration - ROUNDING_S;
      const goesOn = (mark) =>
        mark.isOpen && piece.onset < ROUNDING_S && onset - mark.end <= source.settings.longestPause;
      const isAbout = (mark) => isSameSpan(mark.entry, entry) || (!mark.entry && !entry && goesOn(mark));
      const mark = earlier.findLast((other) => other.verdict === piece.verdict && isAbout(other));
      if (!mark) marks.push({ onset, end, entry, isOpen, verdict: piece.verdict });
      else if (end > onset) {
        Object.assign(mark, { onset: mark.end > mark.onset ? mark.onset : onset, end, isOpen });
      }
    }
  }
  return marks;
}

/** The row that `span` overlaps most. */
function bestMatch(rows, span) {
  const size = (row) => overlap(row.entry ?? spanOf(row), span);
  const matches = rows.filter((row) => size(row) > ROUNDING_S || isSameSpan(row.entry, span));
  return least(matches, (row) => -size(row));
}

function rowsFor(line) {
  const newRow = (id, facts) => ({ id, events: [], ...facts, others: {} });
  const rows = line.entries.map((one) => newRow(`${one.kind} ${one.onset}`, { ...one, entry: spanOf(one) }));
  const added = ({ onset, end, entry }, title, by = "") => {
    rows.push(newRow(`added ${by} ${onset}`, { kind: "added", title, onset, end, entry }));
    return rows.at(-1);
  };
  for (const mark of marksOf(line, (file) => file.review)) {
    const { onset, end, verdict, entry } = mark;
    const row = entry && bestMatch(rows.filter((other) => !other.mark), entry);
    Object.assign(row ?? added(mark, entry ? "Marked" : "Added"), { mark, onset, end, verdict });
  }
  for (const reader of readersOf(line)) {
    for (const mark of marksOf(line, (file) => file.others?.[reader])) {
      const free = rows.filter((row) => !row.others[reader]);
      const theirs = { isOthers: true, entry: spanOf(mark) };
      const row = bestMatch(free, mark.entry ?? spanOf(mark)) ??
        Object.assign(added(mark, `Marked by ${readerName(reader)}`, `by ${reader}`), theirs);
      row.others[reader] = mark.verdict;
    }
  }
  return rows.sort((a, b) => a.onset - b.onset);
}

const rowCache = new WeakMap();

/** The timeline's entries as the reader has changed them, and the seizures that were added, in order of time. */
export function rowsOf(line) {
  if (!rowCache.has(line)) rowCache.set(line, rowsFor(line));
  return rowCache.get(line);
}

export const readersOf = (line) =>
  [...new Set(line.files.flatMap((file) => Object.keys(file.others ?? {})))].sort();
export const readerName = (name) => (name === source.settings.reader ? "you" : name || "the unnamed reader");
export const seenOf = (line) => merged(gathered(line, (file) => file.review?.seen));

/** A file's review and its table, from the timeline's rows and the time that was seen. reviews.py reads it. */
export function reviewOf(file, rows, seen) {
  const whole = [[0, hundredths(file.duration)]];
  const local = (span) => span.map((time) => hundredths(time - file.offset));
  const clipped = (span) => local(span).map((time) => clamp(time, ...whole[0]));
  const isHere = (span) => span && overlap(span, extentOf(file)) > ROUNDING_S;
  const marked = rows.filter((row) => row.verdict && (isHere(spanOf(row)) || isHere(row.entry)));
  const marks = marked.map((row) => {
    const [onset, end] = clipped(spanOf(row));
    return { onset, end, verdict: row.verdict, entry: row.entry && local(row.entry) };
  });
  const copied = file.seizures.filter((one) =>
    !marks.some(({ entry }) => entry && overlap(entry, spanOf(one)) > ROUNDING_S)
  );
  const taken = [...marks, ...copied].map(spanOf);
  const { margin } = source.settings;
  const margins = (test) => rows.filter(test).map(({ onset, end }) => local([onset - margin, end + margin]));
  const unsure = margins((row) => row.verdict === "unsure");
  const undecided = margins((row) => row.kind === "event" && !row.verdict);
  const looked = without(common(shifted(seen, -file.offset), whole), [...taken, ...file.gaps]);
  const background = without(looked, [...unsure, ...undecided, ...file.noSignal ?? []]);
  const inLabels = [...file.background, ...file.seizures.map(spanOf)];
  const labelled = without(inLabels, [...taken, ...unsure, ...background]);
  const unresolved = without(looked, [...background, ...labelled]);
  const unknown = without(whole, [...taken, ...looked, ...labelled]);

  const plain = (type) => [type, "n/a", "n/a"];
  const cellsOf = ({ onset, end, verdict }, row) => {
    if (verdict === "rejected" || end === onset) return plain("bckg");
    return verdict === "seizure" ? row.cells ?? plain("sz") : plain("unsure");
  };
  const lines = [
    ...marks.map((mark, i) => [spanOf(mark), cellsOf(mark, marked[i]), mark.verdict, mark.entry]),
    ...copied.map((one) => [spanOf(one), one.cells]),
    ...file.rows.map(([onset, end, ...cells]) => [[onset, end], cells]),
    ...background.map((span) => [span, plain("bckg"), "seen"]),
    ...unresolved.map((span) => [span, plain("unreviewed"), "seen"]),
    ...labelled.map((span) => [span, plain("bckg")]),
    ...unknown.map((span) => [span, plain("unreviewed")]),
  ].sort((a, b) => a[0][0] - b[0][0]).map(([span, cells, verdict = "n/a", entry]) => {
    const [onset, end] = span.map(hundredths);
    const about = entry?.map((time) => time.toFixed(2)) ?? ["n/a", "n/a"];
    const times = [onset.toFixed(2), (end - onset).toFixed(2)];
    return [...times, ...cells, file.date, file.duration.toFixed(2), verdict, ...about, file.checksum];
  });
  const table = [COLUMNS.split(" "), ...lines].map((cells) => `${cells.join("\t")}\n`).join("");
  return { file, table, review: { marks, seen: merged([...background, ...unresolved]) } };
}

/** What to save for a change to one row, which is null for none, and for newly `seen` spans. */
export function changesFor(line, before, after, seen) {
  const rows = [...rowsOf(line).filter((row) => row !== before), ...after ? [after] : []];
  const { margin } = source.settings;
  const spans = [before, after].flatMap((row) => (row ? [spanOf(row), row.entry ?? spanOf(row)] : []));
  const touched = [...spans.map(([onset, end]) => [onset - margin, end + margin]), ...seen];
  const allSeen = [...seenOf(line), ...seen];
  const isEmpty = (review) => !review.marks.length && !review.seen.length;
  const changes = line.files
    .filter((file) => file.review && touched.some((span) => overlap(span, extentOf(file)) > 0))
    .map((file) => reviewOf(file, rows, allSeen))
    .filter(({ file, review }) => !isEmpty(file.review) || !isEmpty(review));
  const locked = changes.find(({ file, review }) => file.locked && review.marks.length);
  if (locked) throw new Error(locked.file.locked);
  return changes.filter(({ file }) => !file.locked);
}

/** For each pair of readers, the rows that both gave a verdict on and those on which they differ. */
export function comparisons(lines) {
  const me = source.settings.reader;
  const readers = [me, ...new Set(lines.flatMap(readersOf))];
  // A named reader is compared only with the others, so that their verdicts stay hidden until then.
  const pairs = readers.flatMap((a, i) => (i && me ? [] : readers.slice(i + 1).map((b) => [a, b])));
  return pairs.map((names) => {
    const both = lines.flatMap((line) => {
      const seen = names.map((name) =>
        gathered(line, (file) => (name === me ? file.review : file.others?.[name])?.seen)
      );
      return rowsOf(line).flatMap((row) => {
        const given = names.map((name) => (name === me ? row.verdict : row.others[name]));
        // Paging through all of a seizure that the other reader marked, and marking none, is a verdict too.
        const isUnprompted = given.includes("seizure") && (row.kind === "added" || row.kind === "near");
        const verdicts = given.map((verdict, i) =>
          verdict ?? (isUnprompted && !without([spanOf(row)], seen[i]).length && "rejected")
        );
        return verdicts.every(Boolean) ? [{ row, verdicts }] : [];
      });
    });
    const differing = both.filter(({ verdicts: [a, b] }) => a !== b).map(({ row }) => row);
    return { names, count: both.length, differing, kappa: cohensKappa(both.map(({ verdicts }) => verdicts)) };
  }).filter(({ count }) => count);
}

/** NaN where both readers gave one and the same verdict throughout. */
function cohensKappa(pairs) {
  const fraction = (test) => pairs.filter(test).length / pairs.length;
  const byChance = (word) => fraction(([a]) => a === word) * fraction(([, b]) => b === word);
  const chance = Object.keys(WORDS).reduce((sum, word) => sum + byChance(word), 0);
  return (fraction(([a, b]) => a === b) - chance) / (1 - chance);
}
