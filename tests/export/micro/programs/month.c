/* month HOURS SKIPPED: repeats one hour of signal, and prints what each hour brought, by that hour's clock.
 * SKIPPED samples at the model's rate are taken to have passed before it.
 *
 * The signal lies on 60,000 uV. It climbs between dropouts and falls back within them, so a detector that
 * summed up the joined signal would run out of digits. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "eeg_detector.h"

#define SECOND ((int)EEG_INPUT_HZ)

static float hour[3600 * SECOND][EEG_N_INPUTS];
static uint64_t hour_ms;
static double probability_sum;
static int n_windows;

static float model(void *context, const float *window) {
  float sum = 0;

  (void)context;
  for (int i = 0; i < EEG_WINDOW_VALUES; i += 8) sum += fabsf(window[i]) * 8 / EEG_WINDOW_VALUES;
  return sum / (sum + 60);
}

static void on_time(void *context, uint64_t ms) {
  (void)context;
  printf(" %lld", (long long)(ms - hour_ms));
}

static void on_event(void *context, const eeg_event *event) {
  on_time(context, event->onset_ms);
  on_time(context, event->end_ms);
}

static void on_window(void *context, uint64_t ms, float probability) {
  (void)context;
  (void)ms;
  n_windows++;
  if (!isnan(probability)) probability_sum += probability;
}

int main(int argc, char **argv) {
  static eeg_detector detector;
  const eeg_callbacks calls = {NULL, model, on_event, on_event, on_time, on_time, on_window};
  const uint64_t skipped = strtoull(argv[argc - 1], NULL, 10);

  for (int n = 0; n < 3600 * SECOND; n++) {
    const int second = n / SECOND;

    for (int i = 0; i < EEG_N_INPUTS; i++) {
      const double rhythm = second >= 1000 && second < 1040 ? 300 * sin(n * 31.0 / SECOND + 2 * i) : 0;
      const double climb = 10.0 * (i + 1) * (n % (600 * SECOND)) / SECOND;

      hour[n][i] = second % 600 == 599 ? NAN : (float)(60000 + climb + rhythm + rand() % 400 / 10.0);
    }
  }
  eeg_init(&detector, &calls);
  detector.now = detector.judged_until = skipped;
  detector.next_stop += skipped;
  hour_ms = skipped * EEG_MS_PARTS / EEG_MS_UNIT;
  for (int n = atoi(argv[1]); n; n--, hour_ms += 3600000) {
    probability_sum = n_windows = 0;
    eeg_push(&detector, hour[0], 3600 * SECOND);
    printf(" %d %f\n", n_windows, probability_sum / n_windows);
  }
  return 0;
}
