/* The detector's loop: preprocess each sample, and run the model on each window or second. */
#include <string.h>

#include "eeg_stages.h"

/* The probability of a seizure in `d->window`, or NaN. */
static float run_model(eeg_detector *d) {
  float probability = eeg_nan();

  if (d->calls.model) {
    probability = d->calls.model(d->calls.context, d->window);
  } else {
#ifndef EEG_NO_NETWORK
    eeg_network_run(&d->arena, d->window, d->window);
    probability = d->window[EEG_SEIZURE_CLASS];
#endif
  }
  if (!eeg_is_finite(probability)) return eeg_nan();
  return probability < 0.0f ? 0.0f : probability > 1.0f ? 1.0f : probability;
}

/* Each defines start, take_conditioned and finish. */
#if EEG_STREAMING
#include "eeg_seconds.h"
#else
#include "eeg_windows.h"
#endif

void eeg_init(eeg_detector *d, const eeg_callbacks *calls) {
  const eeg_callbacks copy = *calls; /* they may be the detector's own */

  memset(d, 0, offsetof(eeg_detector, window));
  d->calls = copy;
  d->threshold = EEG_DEFAULT_THRESHOLD;
  d->tracker.all_hits = true;
  start(d);
}

void eeg_push(eeg_detector *d, const float *samples, size_t n_samples) {
  float conditioned[EEG_N_LEADS];

  for (; n_samples; n_samples--, samples += EEG_N_INPUTS) {
    eeg_take_input(d, samples);
    while (eeg_next_output(d, conditioned)) take_conditioned(d, conditioned);
  }
}

void eeg_finish(eeg_detector *d) {
  finish(d);
  eeg_end_events(d);
}
