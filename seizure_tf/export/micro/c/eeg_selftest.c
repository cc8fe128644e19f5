/* Runs the detector on a simulated signal, and compares each stage with what seizure-tf's Python gave.
 *
 *   cc eeg*.c -lm -o selftest && ./selftest
 *
 * A measure of loudness stands in for the model, so it needs no TFLite Micro. To call eeg_selftest() from
 * your own firmware, define EEG_SELFTEST_NO_MAIN.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "eeg_detector.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

enum part_kind { QUIET, LOUD, ONE_FLAT, ALL_LOST };
enum call_kind { EVENT_START, EVENT_END, SIGNAL_LOST, SIGNAL_FOUND };
enum stage { COEFFICIENTS, NO_SIGNAL, CONDITIONING, WINDOWS, CALLS, N_STAGES };

typedef struct {
  uint32_t until;
  enum part_kind kind;
} part;

typedef struct {
  uint32_t end_ms;
  float probability;
} window_result;

typedef struct {
  enum call_kind kind;
  uint32_t from_ms, until_ms;
  float confidence;
} call_result;

/* EXPECTED */

typedef struct {
  eeg_detector detector;
  uint32_t n_lost[EEG_N_LEADS];
  size_t n_probes, n_windows, n_calls;
  bool failed[N_STAGES];
} trial;

/* Made of integers, in eighths of a microvolt, so that every compiler gives the same. */
static float simulated(uint32_t n, uint32_t input, enum part_kind kind) {
  const uint32_t turn = n * (RHYTHM_STEP * (16 + input % 7)) + input * 0x9e3779b9u;
  const int32_t ramp = (int32_t)(turn >> 19), rhythm = (ramp < 4096 ? ramp : 8191 - ramp) - 2048;
  const int32_t offset = input % 2 ? -160000 : 480000;
  uint32_t noise = (n * EEG_N_INPUTS + input) * 0x9e3779b9u;

  if (kind == ALL_LOST) return NAN;
  if (kind == ONE_FLAT && input == FLAT_INPUT) return 60000.0f;
  noise = (noise ^ noise >> 15) * 0x85ebca6bu;
  noise = (noise ^ noise >> 13) * 0xc2b2ae35u;
  return (float)(offset + (int32_t)(noise >> 23) + (kind == LOUD ? 2 * rhythm : 0)) / 8;
}

static float loudness(void *context, const float *window) {
  float sum = 0.0f;

  (void)context;
  /* Later samples weigh more, so that their order counts. */
  for (int i = 0; i < EEG_WINDOW_VALUES; i++) sum += fabsf(window[i]) * (float)(EEG_WINDOW_VALUES + i);
  sum = sum / EEG_WINDOW_VALUES / EEG_WINDOW_VALUES;
  return sum / (sum + 150.0f);
}

static bool is_near(float found, float expected, float tolerance) {
  return isnan(expected) ? isnan(found) != 0 : fabsf(found - expected) <= tolerance;
}

static bool is_at(uint64_t found_ms, uint32_t expected_ms) {
  return found_ms + TOLERANCE_MS >= expected_ms && found_ms <= expected_ms + TOLERANCE_MS;
}

static void on_window(void *context, uint64_t end_ms, float probability) {
  trial *t = (trial *)context;
  const size_t n = t->n_windows++;

  if (n >= COUNT(windows) || !is_at(end_ms, windows[n].end_ms) ||
      !is_near(probability, windows[n].probability, TOLERANCE_PROBABILITY)) {
    t->failed[WINDOWS] = true;
  }
}

static void on_call(void *context, enum call_kind kind, uint64_t from_ms, uint64_t until_ms, float p) {
  trial *t = (trial *)context;
  const size_t n = t->n_calls++;

  if (n >= COUNT(calls) || kind != calls[n].kind || !is_at(from_ms, calls[n].from_ms) ||
      !is_at(until_ms, calls[n].until_ms) || !is_near(p, calls[n].confidence, TOLERANCE_PROBABILITY)) {
    t->failed[CALLS] = true;
  }
}

static void on_alarm(void *t, const eeg_event *e) {
  on_call(t, EVENT_START, e->onset_ms, e->alarm_ms, e->confidence);
}

static void on_end(void *t, const eeg_event *e) {
  on_call(t, EVENT_END, e->onset_ms, e->end_ms, e->confidence);
}

static void on_lost(void *t, uint64_t since_ms) { on_call(t, SIGNAL_LOST, since_ms, since_ms, 0.0f); }
static void on_back(void *t, uint64_t since_ms) { on_call(t, SIGNAL_FOUND, since_ms, since_ms, 0.0f); }

static uint32_t add_to_checksum(uint32_t sum, const float *values, size_t n) {
  for (size_t i = 0; i < n; i++) {
    uint32_t bits;

    memcpy(&bits, &values[i], sizeof bits);
    sum = sum * 31 + bits;
  }
  return sum;
}

/* A change in a small coefficient would hide within the tolerance of the later stages. */
static uint32_t checksum(void) {
  uint32_t sum = add_to_checksum(0, settings, COUNT(settings));

  for (size_t i = 0; i < COUNT(eeg_kernels); i++) sum = add_to_checksum(sum, eeg_kernels[i], EEG_N_TAPS);
  for (size_t i = 0; i < COUNT(eeg_sections); i++) sum = add_to_checksum(sum, eeg_sections[i], 5);
  return sum;
}

static void check_signal(trial *t) {
  const eeg_detector *d = &t->detector;

  for (int i = 0; i < EEG_N_LEADS; i++) t->n_lost[i] += !d->leads[i].valid;
  for (; t->n_probes < COUNT(probes) && t->n_probes * PROBE_EVERY < d->now; t->n_probes++) {
    const float found = d->leads[t->n_probes % EEG_N_LEADS].recent[t->n_probes * PROBE_EVERY % EEG_WINDOW];

    if (!is_near(found, probes[t->n_probes], TOLERANCE_UV)) t->failed[CONDITIONING] = true;
  }
}

#ifdef __cplusplus
extern "C"
#endif
int eeg_selftest(void);

/* Prints a line for each stage, and gives the number of those that failed. */
int eeg_selftest(void) {
  static const char *const names[] = {"coefficients", "no signal", "conditioning", "windows", "events"};
  static trial t;
  const eeg_callbacks callbacks = {&t, loudness, on_alarm, on_end, on_lost, on_back, on_window};
  uint32_t n = 0;
  int n_failed = 0;

  memset(&t, 0, sizeof t);
  eeg_init(&t.detector, &callbacks);
  t.detector.threshold = LOUDNESS_THRESHOLD;
  for (size_t i = 0; i < COUNT(parts); i++) {
    for (; n < parts[i].until; n++) {
      float row[EEG_N_INPUTS];

      for (uint32_t input = 0; input < EEG_N_INPUTS; input++) row[input] = simulated(n, input, parts[i].kind);
      eeg_push(&t.detector, row, 1);
      check_signal(&t);
    }
  }
  eeg_finish(&t.detector);

  t.failed[COEFFICIENTS] = checksum() != CHECKSUM;
  t.failed[NO_SIGNAL] = memcmp(t.n_lost, n_lost, sizeof n_lost) != 0;
  if (t.n_probes != COUNT(probes)) t.failed[CONDITIONING] = true;
  if (t.n_windows != COUNT(windows)) t.failed[WINDOWS] = true;
  if (t.n_calls != COUNT(calls)) t.failed[CALLS] = true;
  for (int i = 0; i < N_STAGES; i++) {
    printf("%-13s %s\n", names[i], t.failed[i] ? "FAILED" : "ok");
    n_failed += t.failed[i];
  }
  puts(n_failed ? "The self-test FAILED." : "The self-test passed.");
  return n_failed;
}

#ifndef EEG_SELFTEST_NO_MAIN
int main(void) { return eeg_selftest() ? 1 : 0; }
#endif
