/* Runs the detector on a simulated signal, and compares each stage with what seizure-tf's Python gave.
 *
 *   cc eeg*.c -lm -o selftest && ./selftest
 *
 * First a measure of loudness stands in for the model, to test the stages around it. Then the generated network
 * runs on simulated background and a simulated seizure, through to the alarm.
 *
 * To call eeg_selftest() from your own firmware, define EEG_SELFTEST_NO_MAIN. Build systems that compile every
 * file in a folder need no such flag.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "eeg_detector.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define NONE 1e30f /* no signal is expected: NaN would not survive -Ofast */

enum part_kind { BACKGROUND, SEIZURE, LOUD, ONE_FLAT, ALL_LOST, NOISE, SQUARE_WAVE };
enum call_kind { EVENT_START, EVENT_END, SIGNAL_LOST, SIGNAL_FOUND };
enum stage { CONDITIONING, WINDOWS, CALLS, N_STAGES };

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

typedef struct {
  const void *items; /* of 4 bytes */
  size_t n_bytes;
} table;

/* A signal, and what the detector must give for it. */
typedef struct {
  const part *parts;
  const window_result *windows;
  const call_result *calls;
  size_t n_parts, n_windows, n_calls;
  float threshold, tolerance;
  uint32_t tolerance_ms;
} scenario;

/* EXPECTED */

typedef struct {
  eeg_detector detector;
  const scenario *expected;
  uint32_t n_lost[EEG_N_LEADS], n_by_quality[EEG_ECG + 1];
  size_t n_probes, n_windows, n_calls;
  bool failed[N_STAGES];
} trial;

/* A table of 64 samples a second, read in a loop with linear interpolation. `at` has 16 bits of fraction. */
static int32_t looped(const int16_t *wave, uint32_t at) {
  const int32_t fraction = (int32_t)(at >> 8 & 255), first = wave[(at >> 16) % WAVE_SAMPLES];

  return first + (wave[((at >> 16) + 1) % WAVE_SAMPLES] - first) * fraction / 256;
}

/* Made of integers, in eighths of a microvolt, so that every compiler gives the same. */
static float simulated(uint32_t n, uint32_t input, enum part_kind kind) {
  const uint32_t turn = n * (RHYTHM_STEP * (16 + input % 7)) + input * 0x9e3779b9u;
  const int32_t ramp = (int32_t)(turn >> 19), rhythm = (ramp < 4096 ? ramp : 8191 - ramp) - 2048;
  const int32_t offset = input % 2 ? -160000 : 480000;
  uint32_t noise = (n * EEG_N_INPUTS + input) * 0x9e3779b9u;
  int32_t value;

  if (kind == ALL_LOST) return eeg_nan();
  if (kind == ONE_FLAT && input == FLAT_INPUT) return 60000.0f;
  noise = (noise ^ noise >> 15) * 0x85ebca6bu;
  noise = (noise ^ noise >> 13) * 0xc2b2ae35u;
  value = (int32_t)(noise >> 27);
  if (kind == SQUARE_WAVE) value += (int32_t)((n * WAVE_STEP >> 21 & 1) * (input % 7 + 1) * 800);
  if (kind != SQUARE_WAVE && kind != NOISE) {
    value += looped(background_wave, n * WAVE_STEP + input * 0x9e3779b9u);
  }
  if (kind == SEIZURE) value += looped(seizure_wave, n * WAVE_STEP + input % 5 * 0x38000u);
  if (kind == LOUD) value += rhythm;
  return (float)(offset + value) / 8;
}

static float loudness(void *context, const float *window) {
  float sum = 0.0f;

  (void)context;
  /* Later samples weigh more, so that their order counts. */
  for (int i = 0; i < EEG_WINDOW_VALUES; i++) sum += fabsf(window[i]) * (float)(EEG_WINDOW_VALUES + i);
  sum = sum / EEG_WINDOW_VALUES / EEG_WINDOW_VALUES;
#if EEG_STREAMING
  /* The outputs go over the inputs. The baseline moves the result, so that it is tested too. */
  const float usual = window[EEG_WINDOW + EEG_N_LEVELS - 1];

  for (int i = 1; i <= EEG_N_LEVELS; i++) ((float *)window)[i] = sum / 8;
  sum += 4 * usual;
#endif
  return sum / (sum + 150.0f);
}

static bool is_near(float found, float expected, float tolerance) {
  if (expected == NONE) return !eeg_is_finite(found);
  return eeg_is_finite(found) && fabsf(found - expected) <= tolerance;
}

static bool is_at(const scenario *s, uint64_t found_ms, uint32_t expected_ms) {
  return found_ms + s->tolerance_ms >= expected_ms && found_ms <= expected_ms + s->tolerance_ms;
}

static void on_window(void *context, uint64_t end_ms, float probability) {
  trial *t = (trial *)context;
  const scenario *s = t->expected;
  const size_t n = t->n_windows++;

#if EEG_STREAMING
  for (int i = 0; i < EEG_N_LEADS; i++) t->n_by_quality[t->detector.quality[i]]++;
#endif
  if (n >= s->n_windows || !is_at(s, end_ms, s->windows[n].end_ms) ||
      !is_near(probability, s->windows[n].probability, s->tolerance)) {
    t->failed[WINDOWS] = true;
  }
}

static void on_call(void *context, enum call_kind kind, uint64_t from_ms, uint64_t until_ms, float p) {
  trial *t = (trial *)context;
  const scenario *s = t->expected;
  const size_t n = t->n_calls++;

  if (n >= s->n_calls || kind != s->calls[n].kind || !is_at(s, from_ms, s->calls[n].from_ms) ||
      !is_at(s, until_ms, s->calls[n].until_ms) || !is_near(p, s->calls[n].confidence, s->tolerance)) {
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

/* A change in a small coefficient would hide within the tolerance of the later stages. */
static uint32_t checksum(void) {
  uint32_t sum = 0, bits;

  for (const table *t = tables; t < tables + COUNT(tables); t++) {
    for (size_t at = 0; at < t->n_bytes; at += sizeof bits) {
      memcpy(&bits, (const char *)t->items + at, sizeof bits);
      sum = sum * 31 + bits;
    }
  }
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

static void run(trial *t, const scenario *s, float (*model)(void *, const float *)) {
  const eeg_callbacks callbacks = {t, model, on_alarm, on_end, on_lost, on_back, on_window};
  uint32_t n = 0;

  memset(t, 0, sizeof *t);
  t->expected = s;
  eeg_init(&t->detector, &callbacks);
  t->detector.threshold = s->threshold;
  for (const part *p = s->parts; p < s->parts + s->n_parts; p++) {
    for (; n < p->until; n++) {
      float row[EEG_N_INPUTS];

      for (uint32_t input = 0; input < EEG_N_INPUTS; input++) row[input] = simulated(n, input, p->kind);
      eeg_push(&t->detector, row, 1);
      if (model) check_signal(t);
    }
  }
  eeg_finish(&t->detector);
  if (t->n_windows != s->n_windows) t->failed[WINDOWS] = true;
  if (t->n_calls != s->n_calls) t->failed[CALLS] = true;
}

static int report(const char *stage, bool failed) {
  printf("%-13s %s\n", stage, failed ? "FAILED" : "ok");
  return failed;
}

#ifdef __cplusplus
extern "C"
#endif
int eeg_selftest(void);

/* Prints a line for each stage, and gives the number of those that failed. */
int eeg_selftest(void) {
  static trial t;
  int n_failed = report("coefficients", checksum() != CHECKSUM);

  run(&t, &with_loudness, loudness);
  n_failed += report("no signal", memcmp(t.n_lost, n_lost, sizeof n_lost) ||
                                      memcmp(t.n_by_quality, n_by_quality, sizeof n_by_quality));
  n_failed += report("conditioning", t.failed[CONDITIONING] || t.n_probes != COUNT(probes));
  n_failed += report("windows", t.failed[WINDOWS]);
  n_failed += report("events", t.failed[CALLS]);
#ifdef EEG_NO_NETWORK
  puts("Network       left out");
#else
  run(&t, &with_network, NULL);
  /* One weight may move no probability beyond the tolerance, hence the checksum. */
  if (eeg_network_checksum() != EEG_NETWORK_CHECKSUM) t.failed[WINDOWS] = true;
  n_failed += report("Network", t.failed[WINDOWS] || t.failed[CALLS]);
#endif
  puts(n_failed ? "The self-test FAILED." : "The self-test passed.");
  return n_failed;
}

#if !defined(EEG_SELFTEST_NO_MAIN) && !defined(ARDUINO) && !defined(PLATFORMIO) && !defined(ESP_PLATFORM) && \
    !defined(IDF_VER) && !defined(__ZEPHYR__) && !defined(__MBED__)
int main(void) { return eeg_selftest() ? 1 : 0; }
#endif
