/* Part of eeg_detector.c, for a model of windows: a window at each hop, and one for each short stretch. */
#include <float.h>

/* A run of signal this long has held a window at one of the hops. */
#define LONG_RUN (EEG_WINDOW + (EEG_HOP_PARTS + EEG_HOP_UNIT - 1) / EEG_HOP_UNIT)

/* Put a lead's last `n` samples at the end of the window, with their mirror images before them.
 * False if they are too small for EEG. */
static bool fill_window(eeg_detector *d, int index, uint32_t n) {
  const eeg_lead *lead = &d->leads[index];
  float *out = &d->window[index % EEG_MODEL_LEADS], low = FLT_MAX, high = -FLT_MAX;
  uint32_t at = d->recent_at;

  for (uint32_t back = 0; back < EEG_WINDOW; back++) {
    float value;

    if (back < n) {
      at = (at ? at : EEG_WINDOW) - 1;
      value = lead->recent[at];
      if (value < low) low = value;
      if (value > high) high = value;
      value *= lead->gain;
    } else {
      value = out[(EEG_WINDOW - back + 2 * (back % n)) * EEG_MODEL_LEADS];
    }
    out[(EEG_WINDOW - 1 - back) * EEG_MODEL_LEADS] = value;
  }
  return high - low >= EEG_SMALLEST_RANGE_UV;
}

/* Classify each lead that has `needed` samples of signal. False if none had. */
static bool classify(eeg_detector *d, uint32_t needed, float *probabilities) {
  bool any = false;

  for (int first = 0; first < EEG_N_LEADS; first += EEG_MODEL_LEADS) {
    bool whole = true;
    float probability;

    for (int i = first; whole && i < first + EEG_MODEL_LEADS; i++) {
      const uint32_t run = d->leads[i].run;

      whole = run >= needed && fill_window(d, i, run < EEG_WINDOW ? run : EEG_WINDOW);
    }
    probability = whole ? run_model(d) : eeg_nan();
    for (int i = first; i < first + EEG_MODEL_LEADS; i++) probabilities[i] = probability;
    any = any || eeg_is_finite(probability);
  }
  return any;
}

/* If the longest run of signal ends before `next`, and the hops have not covered it, classify it now.
 * `next` is null at the end of the signal. */
static void classify_short_stretch(eeg_detector *d, const float *next) {
  uint32_t longest = 0, going_on = 0, half;
  float probabilities[EEG_N_LEADS];

  for (int i = 0; i < EEG_N_LEADS; i++) {
    const uint32_t run = d->leads[i].run;

    if (run > longest) longest = run;
    if (run > going_on && next && eeg_is_finite(next[i])) going_on = run;
  }
  if (going_on == longest || longest < EEG_SHORTEST || longest >= LONG_RUN) return;
  if (d->now - d->judged_until < EEG_SHORTEST) return;
  half = (longest + 1) / 2;
  if (classify(d, half > EEG_SHORTEST ? half : EEG_SHORTEST, probabilities)) {
    eeg_decide(d, longest < EEG_WINDOW ? longest : EEG_WINDOW, probabilities, true);
  }
}

static void take_conditioned(eeg_detector *d, const float *samples) {
  int n_missing = 0;

  if (EEG_JUDGES_CLIPS) classify_short_stretch(d, samples);
  eeg_follow_background(d, samples);
  for (int i = 0; i < EEG_N_LEADS; i++) {
    eeg_lead *lead = &d->leads[i];

    lead->recent[d->recent_at] = samples[i];
    if (!eeg_is_finite(samples[i])) {
      lead->run = 0;
      n_missing++;
    } else if (lead->run < LONG_RUN) {
      lead->run++;
    }
  }
  if (++d->recent_at == EEG_WINDOW) d->recent_at = 0;
  d->now++;
  if (EEG_N_LEADS - n_missing < EEG_MODEL_LEADS) eeg_lose_signal(d);

  if (d->now == d->next_stop) {
    float probabilities[EEG_N_LEADS];

    classify(d, EEG_WINDOW, probabilities);
    eeg_decide(d, EEG_WINDOW, probabilities, true);
    d->hop_rest += EEG_HOP_PARTS;
    d->next_stop += d->hop_rest / EEG_HOP_UNIT;
    d->hop_rest %= EEG_HOP_UNIT;
  }
}

static void start(eeg_detector *d) {
  d->next_stop = EEG_WINDOW;
  d->hop_rest = EEG_HOP_UNIT / 2; /* each window ends on the sample nearest to its hop */
  for (int i = 0; i < EEG_N_LEADS; i++) d->leads[i].gain = 1.0f;
}

static void finish(eeg_detector *d) {
  if (EEG_JUDGES_CLIPS) classify_short_stretch(d, NULL);
}
