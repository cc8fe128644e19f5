/* Part of eeg_detector.c, for a streaming model: each second goes through signal quality, the model and the
 * baseline. It follows detection/seconds.py and conditioning/baseline.py. */
#include "eeg_quality.h"

void eeg_first_state(float *state) {
  unsigned char *part = (unsigned char *)state;

  for (int i = 0; i < EEG_N_STATES; part += eeg_state_parts[i++][0]) {
    memset(part, (int)eeg_state_parts[i][1], (size_t)eeg_state_parts[i][0]);
  }
}

static bool has_baseline(const eeg_lead *lead) { return lead->baseline.n_blocks >= EEG_FEWEST_BLOCKS; }

/* The model runs on a second without signal too, so that its state keeps time. */
static float step(eeg_detector *d, eeg_lead *lead, bool is_good) {
  float *const baseline = &d->window[EEG_WINDOW], probability;
  eeg_baseline *b = &lead->baseline;

  for (int i = 0; i < EEG_WINDOW; i++) d->window[i] = eeg_is_finite(lead->recent[i]) ? lead->recent[i] : 0.0f;
  for (int i = 0; i < EEG_N_LEVELS; i++) baseline[i] = has_baseline(lead) ? b->mean[i] : 0.0f;
  baseline[EEG_N_LEVELS] = has_baseline(lead) ? 1.0f : 0.0f;
  memcpy(&d->window[EEG_STATE_IN], lead->state, sizeof lead->state);
  probability = run_model(d);
  if (!eeg_is_finite(probability)) return probability; /* the outputs were not written */
  memcpy(lead->state, &d->window[EEG_STATE_OUT], sizeof lead->state);
  if (!is_good) return eeg_nan();
  for (int i = 0; i < EEG_N_LEVELS; i++) b->sums[i] += d->window[1 + i];
  b->probability_sum += probability;
  b->n_seconds++;
  return probability;
}

/* A block joins the baseline when the next has ended, unless either looks like a seizure. */
static void end_block(eeg_baseline *b) {
  const float n_seconds = (float)(b->n_seconds ? b->n_seconds : 1);
  bool is_quiet, is_taken;

  if (b->probability_sum / n_seconds < EEG_HOLD_PROBABILITY) {
    b->n_held = 0;
  } else if (b->n_held <= EEG_LONGEST_HOLD_BLOCKS) {
    b->n_held++;
  }
  is_quiet = b->n_seconds >= EEG_FEWEST_SECONDS && (!b->n_held || b->n_held > EEG_LONGEST_HOLD_BLOCKS);
  is_taken = is_quiet && b->has_pending;
  if (is_taken && b->n_blocks < EEG_MEMORY_BLOCKS) b->n_blocks++;
  for (int i = 0; i < EEG_N_LEVELS; i++) {
    if (is_taken) {
      const float limit = EEG_LARGEST_STEP * EEG_MEMORY_BLOCKS / (float)b->n_blocks;
      float change = b->pending[i] - b->mean[i];

      if (b->n_blocks > 1) change = change > limit ? limit : change < -limit ? -limit : change;
      b->mean[i] += change / (float)b->n_blocks;
    }
    b->pending[i] = b->sums[i] / n_seconds;
    b->sums[i] = 0.0f;
  }
  b->has_pending = is_quiet;
  b->probability_sum = 0.0f;
  b->n_seconds = 0;
}

static void take_conditioned(eeg_detector *d, const float *samples) {
  float probabilities[EEG_N_LEADS];
  int n_good = 0, n_known = 0;

  for (int i = 0; i < EEG_N_LEADS; i++) d->leads[i].recent[d->recent_at] = samples[i];
  d->now++;
  if (++d->recent_at < EEG_WINDOW) return;
  d->recent_at = 0;
  check_quality(d);
  d->block_at = (d->block_at + 1) % EEG_BLOCK_S;
  for (int i = 0; i < EEG_N_LEADS; i++) {
    eeg_lead *lead = &d->leads[i];
    const bool is_good = d->quality[i] == EEG_GOOD;

    probabilities[i] = step(d, lead, is_good);
    n_good += is_good;
    n_known += is_good && has_baseline(lead);
    if (!d->block_at) end_block(&lead->baseline);
  }
  eeg_decide(d, EEG_WINDOW, probabilities, 2 * n_known > n_good);
}

static void start(eeg_detector *d) {
  for (int i = 0; i < EEG_N_LEADS; i++) eeg_first_state(d->leads[i].state);
}

/* Less than a second is not classified. */
static void finish(eeg_detector *d) { (void)d; }
