/* From each lead's probability to events: smooth, combine, ask a minimum duration, merge.
 *
 * A window is a hit when its own and the smoothed probability both reach the threshold. An event opens once
 * hits span the minimum duration with the smoothed probability staying up.
 */
#include "eeg_stages.h"

/* Probabilities are summed as integers, which stay exact however long an event lasts. */
#define SCALE 16777216.0f
#define NO_SIGNAL (-1)

static uint64_t in_ms(uint64_t n_samples) {
  return (n_samples * EEG_MS_PARTS + EEG_MS_UNIT / 2) / EEG_MS_UNIT;
}

static uint64_t later(uint64_t a, uint64_t b) { return a > b ? a : b; }

static float mean_of(uint64_t sum, uint64_t count) { return (float)(uint32_t)(sum / count) / SCALE; }

/* The mean of the highest values that are not NaN, or NaN. */
static float top_mean(const float *values) {
  bool taken[EEG_N_LEADS] = {false};
  float sum = 0.0f;
  int n = 0;

  for (; n < EEG_TOP_LEADS; n++) {
    int best = -1;

    for (int i = 0; i < EEG_N_LEADS; i++) {
      if (!taken[i] && eeg_is_finite(values[i]) && (best < 0 || values[i] > values[best])) best = i;
    }
    if (best < 0) break;
    taken[best] = true;
    sum += values[best];
  }
  return n ? sum / (float)n : eeg_nan();
}

/* Remember this window, and average each lead that has signal in it over the recent ones. */
static void smooth(eeg_tracker *t, uint64_t now, const float *probabilities, float *means) {
  t->newest = (t->newest + 1) % EEG_N_RECENT;
  t->ends[t->newest] = now;
  if (t->n_recent < EEG_N_RECENT) t->n_recent++;
  for (int i = 0; i < EEG_N_LEADS; i++) {
    const bool has_signal = eeg_is_finite(probabilities[i]);
    uint64_t sum = 0, count = 0;

    t->recent[t->newest][i] = has_signal ? (int32_t)(probabilities[i] * SCALE) : NO_SIGNAL;
    for (uint32_t back = 0; back < t->n_recent; back++) {
      const uint32_t row = (t->newest + EEG_N_RECENT - back) % EEG_N_RECENT;

      if (back && now - t->ends[row] >= EEG_SMOOTH_WITHIN) break;
      if (t->recent[row][i] == NO_SIGNAL) continue;
      sum += (uint64_t)t->recent[row][i];
      count++;
    }
    means[i] = has_signal ? mean_of(sum, count) : eeg_nan();
  }
}

static void announce(const eeg_detector *d, void (*call)(void *, const eeg_event *)) {
  const eeg_tracker *t = &d->tracker;
  eeg_event event;
  uint64_t highest = 0;

  if (!call) return;
  event.onset_ms = in_ms(t->onset);
  event.end_ms = in_ms(t->last_hit);
  event.alarm_ms = in_ms(t->alarm);
  event.confidence = mean_of(t->hit_sum, t->n_hits);
  for (int i = 0; i < EEG_N_LEADS; i++) highest = later(highest, t->lead_sums[i]);
  for (int i = 0; i < EEG_N_LEADS; i++) {
    event.leads[i] = t->lead_sums[i] == highest || mean_of(t->lead_sums[i], t->n_hits) >= d->threshold;
  }
  call(d->calls.context, &event);
}

static void raise_alarm(eeg_detector *d) {
  d->tracker.has_alarm = true;
  d->tracker.alarm = d->tracker.last_hit;
  announce(d, d->calls.on_alarm);
}

static void close_event(eeg_detector *d) {
  eeg_tracker *t = &d->tracker;

  if (t->has_alarm) {
    t->previous_end = t->last_hit;
    announce(d, d->calls.on_event_end);
  }
  t->has_onset = t->has_alarm = false;
}

/* The signal breaks off. Hits that have raised no alarm are a clip's event, or are forgotten. */
static void end_stretch(eeg_detector *d) {
  eeg_tracker *t = &d->tracker;

  if (t->has_onset && !t->has_alarm) {
    if (EEG_JUDGES_CLIPS && t->all_hits && t->last_hit >= t->onset + EEG_MIN_CLIP) {
      raise_alarm(d);
    } else {
      t->has_onset = false;
    }
  }
  t->all_hits = t->in_lull = true;
  t->is_high = false;
}

static void follow_rule(eeg_detector *d, uint64_t start, float own, float smoothed) {
  eeg_tracker *t = &d->tracker;
  const bool has_signal = eeg_is_finite(own);
  const bool is_high = has_signal && own >= d->threshold, stays_up = has_signal && smoothed >= d->threshold;

  if (!(is_high && stays_up)) {
    t->in_lull = true;
    t->all_hits = false;
  }
  if (t->has_alarm && t->in_lull && d->now - t->last_hit > EEG_WINDOW + EEG_MERGE) close_event(d);
  if (!stays_up && !t->has_alarm) t->has_onset = false;
  if (is_high && !t->is_high) t->high_since = start;
  t->is_high = is_high;
  if (!(is_high && stays_up)) return;

  if (!t->has_onset) {
    t->has_onset = true;
    t->onset = later(later(t->high_since, later(start, EEG_SMOOTH) - EEG_SMOOTH), t->previous_end);
    t->n_hits = t->hit_sum = 0;
    for (int i = 0; i < EEG_N_LEADS; i++) t->lead_sums[i] = 0;
  }
  t->last_hit = d->now;
  t->in_lull = false;
  t->n_hits++;
  t->hit_sum += (uint32_t)(own * SCALE);
  for (int i = 0; i < EEG_N_LEADS; i++) {
    if (t->recent[t->newest][i] != NO_SIGNAL) t->lead_sums[i] += (uint64_t)t->recent[t->newest][i];
  }
  if (!t->has_alarm && d->now >= t->onset + EEG_MIN_DURATION) raise_alarm(d);
}

/* Take each lead's probability, or NaN, for the `n_samples` that have just ended. */
void eeg_decide(eeg_detector *d, uint32_t n_samples, const float *probabilities) {
  const uint64_t start = d->now - n_samples;
  const float own = top_mean(probabilities);
  float means[EEG_N_LEADS], smoothed;

  smooth(&d->tracker, d->now, probabilities, means);
  smoothed = top_mean(means);
  if (!eeg_is_finite(own)) {
    eeg_lose_signal(d);
    end_stretch(d);
  } else {
    if (d->lost && d->calls.on_signal_back) {
      d->calls.on_signal_back(d->calls.context, in_ms(later(start, d->judged_until)));
    }
    d->lost = false;
    d->judged_until = d->now;
  }
  if (d->calls.on_window) d->calls.on_window(d->calls.context, in_ms(d->now), smoothed);
  follow_rule(d, start, own, smoothed);
  /* A filled window is the last of its stretch. */
  if (!eeg_is_finite(own) || n_samples < EEG_WINDOW) end_stretch(d);
}

/* No signal runs from the end of one judged window to the start of the next. */
void eeg_lose_signal(eeg_detector *d) {
  if (!d->lost && d->calls.on_signal_lost) d->calls.on_signal_lost(d->calls.context, in_ms(d->judged_until));
  d->lost = true;
}

void eeg_end_events(eeg_detector *d) {
  end_stretch(d);
  close_event(d);
}
