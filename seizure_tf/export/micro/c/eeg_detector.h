/* A seizure detector from samples to alarm, written by seizure-tf. Research software, not a medical device.
 *
 * C99 or C++, single precision, no heap and no mutable global. The sizes are in eeg_config.h.
 * Define EEG_NO_NETWORK for every file to leave out the generated network, and give a `model` of your own.
 */
#ifndef EEG_DETECTOR_H
#define EEG_DETECTOR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "eeg_config.h"
#include "eeg_network.h"

#ifdef __cplusplus
extern "C" {
#endif

/* NaN marks a lost sample. It is made and tested by its bits, since -Ofast and -ffast-math drop isnan(). */
typedef union {
  float value;
  uint32_t bits;
} eeg_float_bits;

/* False for NaN and infinity. */
static inline bool eeg_is_finite(float value) {
  volatile eeg_float_bits number;

  number.value = value;
  return (number.bits & 0x7f800000u) != 0x7f800000u;
}

static inline float eeg_nan(void) {
  volatile eeg_float_bits number;

  number.bits = 0x7fc00000u;
  return number.value;
}

/* Times are milliseconds of signal since eeg_init. */
typedef struct {
  uint64_t onset_ms;
  uint64_t end_ms; /* in an alarm, as far as it is known */
  uint64_t alarm_ms;
  float confidence;
  bool leads[EEG_N_LEADS]; /* which of eeg_lead_names carried it */
} eeg_event;

/* All are called from within eeg_push and eeg_finish. Any may be null. */
typedef struct {
  void *context; /* handed to each call */
  /* The probability of a seizure in EEG_WINDOW_VALUES floats. NaN counts as no signal.
   * Null means the generated network.
   *
   * With EEG_STREAMING, the model's other inputs follow those floats, and the function must write all its
   * outputs over them, both as eeg_network.h lays them out. eeg_micro.h does that. */
  float (*model)(void *context, const float *window);
  void (*on_alarm)(void *context, const eeg_event *event);
  void (*on_event_end)(void *context, const eeg_event *event);
  void (*on_signal_lost)(void *context, uint64_t since_ms);
  void (*on_signal_back)(void *context, uint64_t since_ms);
  /* Each window's smoothed probability, or NaN. */
  void (*on_window)(void *context, uint64_t end_ms, float probability);
} eeg_callbacks;

/* Why a lead has no signal. A lead is a channel that is classified, usually a bipolar one. */
typedef enum { EEG_GOOD, EEG_FLAT, EEG_NOISE, EEG_OVERLOAD, EEG_CALIBRATION, EEG_ECG } eeg_quality;

/* The parts of the state, which the firmware need not read. Their times are samples at the model's rate. */

typedef struct {
  float last;
  uint16_t n_still, n_stuck, at;
  bool has_last;
  uint8_t was_stuck[(EEG_LOOK_BACK + 7) / 8]; /* a ring of bits */
} eeg_flat_check;

#if EEG_STREAMING
typedef struct {
  float power, size, step_power, step_size, slow_power, peak, range; /* of one second */
} eeg_features;

typedef struct {
  eeg_features seconds[EEG_QUALITY_S];
  unsigned starts, lasts, active; /* a bit for each fault */
  uint8_t n_whole, noise_run, ecg_run;
} eeg_quality_check;

typedef struct {
  float mean[EEG_N_LEVELS], pending[EEG_N_LEVELS];
  float sums[EEG_N_LEVELS], probability_sum; /* of the block under way */
  uint16_t n_seconds, n_blocks, n_held;
  bool has_pending;
} eeg_baseline;
#endif

typedef struct {
  eeg_flat_check flat;
  bool valid, lost_one; /* the latest input; any input since the last output */
  bool block_has_gap;
  float last;
  float steps[2 * EEG_N_TAPS]; /* from input to input: a ring, stored twice so that it reads in one piece */
  float level, weight;         /* the latest input above the running mean, and that mean's weight */
  float sections[EEG_N_SECTIONS][2];
  float block_sum, block_squares, log_sizes, seen, gain; /* the background level */
  float recent[EEG_WINDOW];                              /* a ring of conditioned samples */
  uint32_t run;                                          /* how many of them have signal, up to a limit */
#if EEG_STREAMING
  eeg_quality_check check;
  eeg_baseline baseline;
  float state[EEG_STATE_VALUES]; /* the model's */
#endif
} eeg_lead;

typedef struct {
  uint64_t ends[EEG_N_RECENT]; /* a ring of the windows that smoothing may need */
  uint64_t high_since, onset, alarm, last_hit, previous_end;
  uint64_t n_hits, hit_sum, lead_sums[EEG_N_LEADS];
  int32_t recent[EEG_N_RECENT][EEG_N_LEADS];
  uint32_t n_recent, newest;
  bool is_high, has_onset, has_alarm, in_lull, all_hits;
} eeg_tracker;

typedef struct {
  float threshold; /* the model's own, unless the firmware sets another after eeg_init */
#if EEG_STREAMING
  /* The firmware may read these three, in a callback too. They change once a second. */
  eeg_quality quality[EEG_N_LEADS];
  bool is_too_small, is_too_large; /* most of the signal so far, for scalp EEG: check the gain and the unit */
  uint64_t n_good_seconds, small_seconds, large_seconds;
#endif
  eeg_callbacks calls;
  uint64_t now, next_stop, judged_until;
  uint32_t phase, hop_rest, step_at, recent_at, block_at;
  bool lost;
  eeg_flat_check inputs[EEG_N_INPUTS];
  eeg_lead leads[EEG_N_LEADS];
  eeg_tracker tracker;
  float window[EEG_MODEL_VALUES];
#ifndef EEG_NO_NETWORK
  eeg_arena arena;
#endif
} eeg_detector;

typedef char eeg_state_fits[sizeof(eeg_detector) <= EEG_STATE_BYTES ? 1 : -1];

/* Start, or start again. The callbacks are copied. */
void eeg_init(eeg_detector *detector, const eeg_callbacks *calls);

/* Take `n_samples` rows of EEG_N_INPUTS values in microvolts, with NaN for each value that was lost.
 * The size of the blocks changes nothing. It runs the model, so do not call it from an interrupt. */
void eeg_push(eeg_detector *detector, const float *samples, size_t n_samples);

/* The signal ends: classify what is left, and close an open event. Call eeg_init before pushing again. */
void eeg_finish(eeg_detector *detector);

#if EEG_STREAMING
/* Write the EEG_STATE_VALUES floats that the model's state starts with. */
void eeg_first_state(float *state);
#endif

#ifdef __cplusplus
}
#endif

#endif
