// The program of the first release's docs, unchanged. It must go on building and working.
#include <stdio.h>

#include "eeg_micro.h"

// Waits for samples, and writes up to max_rows rows of EEG_N_INPUTS values in microvolts. 0 ends the program.
size_t read_amplifier(float *samples_uv, size_t max_rows);

static unsigned long seconds(uint64_t ms) { return (unsigned long)(ms / 1000); }

static void on_alarm(void *, const eeg_event *event) { printf("Alarm at %lu s\n", seconds(event->alarm_ms)); }
static void on_lost(void *, uint64_t since_ms) { printf("No signal since %lu s\n", seconds(since_ms)); }
static void on_back(void *, uint64_t since_ms) { printf("Signal since %lu s\n", seconds(since_ms)); }

static void on_end(void *, const eeg_event *event) {
  printf("Seizure from %lu s to %lu s\n", seconds(event->onset_ms), seconds(event->end_ms));
}

int main() {
  static eeg_micro micro;
  static eeg_detector detector;
  static float samples_uv[32 * EEG_N_INPUTS];

  if (!micro.begin()) return 1;
  const eeg_callbacks calls = {&micro, eeg_micro::model, on_alarm, on_end, on_lost, on_back, nullptr};
  eeg_init(&detector, &calls);
  while (size_t n_rows = read_amplifier(samples_uv, 32)) eeg_push(&detector, samples_uv, n_rows);
  eeg_finish(&detector);
}
