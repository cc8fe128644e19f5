/* From the amplifier's samples to the model's: no signal, leads, resampling, filters, background level.
 *
 * Only the steps from sample to sample are kept, and the height above the running mean. So neither an
 * electrode's offset nor months of drift cost any of a float's digits.
 */
#include <math.h>

#include "eeg_stages.h"

/* Smaller values become zero, since some processors are slow on subnormal numbers. */
#define NEGLIGIBLE 1e-20f

static float flushed(float value) { return fabsf(value) < NEGLIGIBLE ? 0.0f : value; }

/* False for a lost value, and where the channel was on a plateau for most of the last half second. */
static bool has_signal(eeg_flat_check *check, float value) {
  uint8_t *byte = &check->was_stuck[check->at / 8];
  const uint8_t bit = (uint8_t)(1u << check->at % 8);
  const bool is_finite = eeg_is_finite(value);

  if (!is_finite || !check->has_last || fabsf(value - check->last) >= EEG_SMALLEST_STEP_UV) {
    check->n_still = 0;
  } else if (check->n_still < EEG_PLATEAU) {
    check->n_still++;
  }
  check->last = value;
  check->has_last = is_finite;
  if ((check->n_still == EEG_PLATEAU) != ((*byte & bit) != 0)) {
    *byte ^= bit;
    check->n_stuck = (uint16_t)(check->n_stuck + (*byte & bit ? 1 : -1));
  }
  if (++check->at == EEG_LOOK_BACK) check->at = 0;
  return is_finite && 2 * check->n_stuck <= EEG_LOOK_BACK;
}

void eeg_take_input(eeg_detector *d, const float *row) {
  bool usable[EEG_N_INPUTS];

  for (int i = 0; i < EEG_N_INPUTS; i++) usable[i] = has_signal(&d->inputs[i], row[i]);
  d->step_at = (d->step_at ? d->step_at : EEG_N_TAPS) - 1;
  for (int i = 0; i < EEG_N_LEADS; i++) {
    eeg_lead *lead = &d->leads[i];
    const int16_t *terms = eeg_lead_terms[i];
    const bool was_valid = lead->valid;
    float value = 0.0f, step;

    lead->valid = true;
    for (int k = 0; k < 2 && terms[k]; k++) {
      const int input = (terms[k] > 0 ? terms[k] : -terms[k]) - 1;

      lead->valid = lead->valid && usable[input];
      if (lead->valid) value += terms[k] > 0 ? row[input] : -row[input];
    }
    /* Bridged electrodes have a flat difference. */
    if (EEG_DERIVES) lead->valid = has_signal(&lead->flat, lead->valid ? value : eeg_nan());
    lead->valid = lead->valid && fabsf(value) < EEG_LARGEST_UV;
    if (!lead->valid) lead->lost_one = true;
    /* A lead is held through lost samples, and what follows joins on without a step. */
    step = lead->valid && was_valid ? value - lead->last : 0.0f;
    lead->last = value;
    lead->steps[d->step_at] = lead->steps[d->step_at + EEG_N_TAPS] = step;
    lead->level += step;
  }
}

static float dot(const float *a, const float *b) {
  float sums[4] = {0.0f, 0.0f, 0.0f, 0.0f};

  for (int i = 0; i + 4 <= EEG_N_TAPS; i += 4) {
    sums[0] += a[i] * b[i];
    sums[1] += a[i + 1] * b[i + 1];
    sums[2] += a[i + 2] * b[i + 2];
    sums[3] += a[i + 3] * b[i + 3];
  }
  for (int i = EEG_N_TAPS / 4 * 4; i < EEG_N_TAPS; i++) sums[0] += a[i] * b[i];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* The resampling filter is symmetric, so a kernel that is not stored is 1 less an earlier one, backwards. */
static float lag_at(uint32_t row, const float *steps) {
  const float *kernel, *next;
  float sum = 0.0f;

  if (EEG_N_KERNELS > EEG_N_PHASES || row < EEG_N_KERNELS) return dot(eeg_kernels[row], steps);
  kernel = eeg_kernels[EEG_N_PHASES - row];
  next = eeg_kernels[EEG_N_PHASES - row + 1];
  for (int i = EEG_N_TAPS; i--; steps++) {
    sum += (1.0f - kernel[i] + EEG_MIRROR_SHIFT * (next[i] - kernel[i])) * *steps;
  }
  return sum;
}

/* The lead above its running mean, at the time of the output that is due. */
static float resampled(const eeg_detector *d, const eeg_lead *lead) {
  const uint32_t row = d->phase * EEG_N_PHASES / EEG_RATE_OUT, rest = d->phase * EEG_N_PHASES % EEG_RATE_OUT;
  const float *steps = &lead->steps[d->step_at];
  float lag = lag_at(row, steps);

  if (rest) lag += (lag_at(row + 1, steps) - lag) * ((float)rest / (float)EEG_RATE_OUT);
  return lead->level - lag;
}

static float filtered(eeg_lead *lead, float value) {
  const bool present = lead->valid && !lead->lost_one;
  float shift;

  /* The mean is over its weight so far, so it needs no time to settle. With no weight it follows the lead. */
  lead->lost_one = false;
  lead->weight = flushed(EEG_DRIFT_POLE * lead->weight) + (present ? 1.0f : 0.0f);
  shift = present ? value / lead->weight : lead->weight > 0.0f ? 0.0f : value;
  lead->level = flushed(lead->level - shift);
  value = present ? value - shift : 0.0f;

  for (int i = 0; i < EEG_N_SECTIONS; i++) {
    const float *c = eeg_sections[i], in = value;
    float *state = lead->sections[i];

    value = c[0] * in + state[0];
    state[0] = flushed(c[1] * in - c[3] * value + state[1]);
    state[1] = c[2] * in - c[4] * value;
  }
  return present ? value : eeg_nan();
}

/* Gives the next sample of each lead at the model's rate, or false once another input is needed. */
bool eeg_next_output(eeg_detector *d, float *conditioned) {
  if (d->phase >= EEG_RATE_OUT) {
    d->phase -= EEG_RATE_OUT;
    return false;
  }
  for (int i = 0; i < EEG_N_LEADS; i++) conditioned[i] = filtered(&d->leads[i], resampled(d, &d->leads[i]));
  d->phase += EEG_RATE_IN;
  return true;
}

/* The level is the geometric mean of short blocks' standard deviations, which fades with time. */
void eeg_follow_background(eeg_detector *d, const float *conditioned) {
#ifdef EEG_BACKGROUND_BLOCK
  d->block_at = (d->block_at + 1) % EEG_BACKGROUND_BLOCK;
  for (int i = 0; i < EEG_N_LEADS; i++) {
    eeg_lead *lead = &d->leads[i];

    if (eeg_is_finite(conditioned[i])) {
      lead->block_sum += conditioned[i];
      lead->block_squares += conditioned[i] * conditioned[i];
    } else {
      lead->block_has_gap = true;
    }
    if (!d->block_at) {
      const float mean = lead->block_sum / EEG_BACKGROUND_BLOCK;
      const float variance = lead->block_squares / EEG_BACKGROUND_BLOCK - mean * mean;
      const bool live = !lead->block_has_gap && variance >= EEG_DEAD_UV * EEG_DEAD_UV;

      lead->log_sizes += EEG_FADING * flushed((live ? 0.5f * logf(variance) : 0.0f) - lead->log_sizes);
      lead->seen += EEG_FADING * flushed((live ? 1.0f : 0.0f) - lead->seen);
      lead->gain = EEG_SETTLED_UV * expf((1.0f - lead->seen) * EEG_LOG_COLD_START -
                                         lead->log_sizes / (lead->seen > 1e-9f ? lead->seen : 1e-9f));
      lead->block_sum = lead->block_squares = 0.0f;
      lead->block_has_gap = false;
    }
  }
#else
  (void)d;
  (void)conditioned;
#endif
}
