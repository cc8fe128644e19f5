/* From each lead's probability to events: smooth, combine, ask a minimum duration, merge.
 *
 * A window is a hit when its own and the smoothed probability both reach the threshold. An event opens once
 * hits span the minimum duration with the smoothed probability staying up.
 */
#include <math.h>

#include "eeg_stages.h"

/* Probabilities and log odds are summed as integers, which stay exact however long an event lasts. */
#define SCALE 16777216.0f
#define NO_SIGNAL INT32_MIN

static uint64_t in_ms(uint64_t n_samples) {
  return (n_samples * EEG_MS_PARTS + EEG_MS_UNIT / 2) / EEG_MS_UNIT;
}

static uint64_t later(uint64_t a, uint64_t b) { return a > b ? a : b; }

static float mean_of(uint64_t sum, uint64_t count) { return (float)(uint32_t)(sum / count) / SCALE; }

/* The mean of the `top` highest values that are not NaN, or NaN. */
static float top_mean(const float *values, int top) {
  bool taken[EEG_N_LEADS] = {false};
  float sum = 0.0f;
  int n = 0;

  for (; n < top; n++) {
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

/* Remember this window. For each lead that has signal in it, give the highest mean over the spans of recent
 * windows, with EEG_EVIDENCE taken from each sum. */
static void smooth(eeg_tracker *t, uint64_t now, const float *values, float *means) {
  t->newest = (t->newest + 1) % EEG_N_RECENT;
  t->ends[t->newest] = now;
  if (t->n_recent < EEG_N_RECENT) t->n_recent++;
  for (int i = 0; i < EEG_N_LEADS; i++) {
    const bool has_signal = eeg_is_finite(values[i]);
    int64_t sum = 0;
    uint32_t back = 0, count = 0;

    t->recent[t->newest][i] = has_signal ? (int32_t)(values[i] * SCALE) : NO_SIGNAL;
    means[i] = values[i];
    for (int span = 0; has_signal && span < EEG_N_SPANS; span++) {
      float mean;

      for (; back < t->n_recent; back++) {
        const uint32_t row = (t->newest + EEG_N_RECENT - back) % EEG_N_RECENT;

        if (now - t->ends[row] >= eeg_spans[span]) break;
        if (t->recent[row][i] == NO_SIGNAL) continue;
        sum += t->recent[row][i];
        count++;
      }
      mean = (float)(int32_t)(sum / count) / SCALE - EEG_EVIDENCE / (float)count;
      if (!span || mean > means[i]) means[i] = mean;
    }
  }
}

#if EEG_ACCUMULATES
static float log_odds(float p) {
  const float odds = p < 1e-6f ? -14.0f : p > 1.0f - 1e-6f ? 14.0f : logf(p / (1.0f - p));

  if (odds > EEG_LARGEST_LOG_ODDS) return EEG_LARGEST_LOG_ODDS;
  return odds < -EEG_LARGEST_LOG_ODDS ? -EEG_LARGEST_LOG_ODDS : odds;
}

/* The window's own and its smoothed probability. The calibration makes one threshold serve each number of leads
 * with signal, with a baseline and without. */
static void combine(eeg_detector *d, const float *probabilities, bool has_baseline, float *both) {
  float odds[2][EEG_N_LEADS];
  int n_live = 0;

  for (int i = 0; i < EEG_N_LEADS; i++) {
    n_live += eeg_is_finite(probabilities[i]);
    odds[0][i] = eeg_is_finite(probabilities[i]) ? log_odds(probabilities[i]) : eeg_nan();
  }
  smooth(&d->tracker, d->now, odds[0], odds[1]);
  for (int k = 0; k < 2; k++) {
    const int montage = (n_live >= EEG_SOME_LEADS) + (n_live >= EEG_MANY_LEADS) + (n_live >= EEG_FULL_LEADS);
    const float *line = eeg_calibration[4 * has_baseline + montage];
    const int top = (n_live + 1) / 2 < EEG_TOP_LEADS ? (n_live + 1) / 2 : EEG_TOP_LEADS;

    both[k] = n_live ? 1.0f / (1.0f + expf(-line[0] * top_mean(odds[k], top) - line[1])) : eeg_nan();
  }
}
#else
/* The window's own and its smoothed probability. */
static void combine(eeg_detector *d, const float *probabilities, bool has_baseline, float *both) {
  float means[EEG_N_LEADS];

  (void)has_baseline;
  smooth(&d->tracker, d->now, probabilities, means);
  both[0] = top_mean(probabilities, EEG_TOP_LEADS);
  both[1] = top_mean(means, EEG_TOP_LEADS);
}
#endif

/* What a window's own probability must reach. Single seconds flicker, so evidence has hysteresis. */
static float edge(const eeg_detector *d) {
  return EEG_ACCUMULATES ? d->threshold / (d->threshold + (1 - d->threshold) * EEG_EDGE_ODDS) : d->threshold;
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
    event.leads[i] = t->lead_sums[i] == highest || mean_of(t->lead_sums[i], t->n_hits) >= edge(d);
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

static void follow_rule(eeg_detector *d, uint64_t start, float own, float smoothed, const float *by_lead) {
  eeg_tracker *t = &d->tracker;
  const bool has_signal = eeg_is_finite(own);
  const bool is_high = has_signal && own >= edge(d), stays_up = has_signal && smoothed >= d->threshold;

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
    if (eeg_is_finite(by_lead[i])) t->lead_sums[i] += (uint32_t)(by_lead[i] * SCALE);
  }
  if (!t->has_alarm && d->now >= t->onset + EEG_MIN_DURATION) raise_alarm(d);
}

/* Take each lead's probability, or NaN, for the `n_samples` that have just ended. */
void eeg_decide(eeg_detector *d, uint32_t n_samples, const float *probabilities, bool has_baseline) {
  const uint64_t start = d->now - n_samples;
  float both[2];

  combine(d, probabilities, has_baseline, both);

  const float own = both[0], smoothed = both[1];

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
  follow_rule(d, start, own, smoothed, probabilities);
  /* A filled window is the last of its stretch. */
  if (!eeg_is_finite(own) || n_samples < EEG_WINDOW) end_stretch(d);
}

/* No signal runs from the end of one classified window to the start of the next. */
void eeg_lose_signal(eeg_detector *d) {
  if (!d->lost && d->calls.on_signal_lost) d->calls.on_signal_lost(d->calls.context, in_ms(d->judged_until));
  d->lost = true;
}

void eeg_end_events(eeg_detector *d) {
  end_stretch(d);
  close_event(d);
}
