/* logged THRESHOLD BLOCK: runs the detector on the floats of standard input, BLOCK rows at a time, and prints
 * its calls. */
#include <stdio.h>
#include <stdlib.h>

#include "eeg_detector.h"

static void log_event(const char *kind, const eeg_event *e) {
  printf("%s %.3f %.3f %.3f %f", kind, e->onset_ms / 1e3, e->end_ms / 1e3, e->alarm_ms / 1e3, e->confidence);
  for (int i = 0; i < EEG_N_LEADS; i++) {
    if (e->leads[i]) printf(" %s", eeg_lead_names[i]);
  }
  putchar('\n');
}

static void on_alarm(void *context, const eeg_event *event) { log_event("alarm", event); }
static void on_end(void *context, const eeg_event *event) { log_event("end", event); }
static void on_lost(void *context, uint64_t ms) { printf("lost %.3f\n", ms / 1e3); }
static void on_back(void *context, uint64_t ms) { printf("back %.3f\n", ms / 1e3); }

static void on_window(void *context, uint64_t ms, float p) {
  printf("window %.3f %.9g\n", ms / 1e3, p);
#if EEG_STREAMING
  const eeg_detector *detector = context;

  printf("gain %d %d\nquality", detector->is_too_small, detector->is_too_large);
  for (int i = 0; i < EEG_N_LEADS; i++) printf(" %d", detector->quality[i]);
  putchar('\n');
#endif
}

int main(int argc, char **argv) {
  const size_t size = strtoul(argv[argc - 1], NULL, 10), row_bytes = EEG_N_INPUTS * sizeof(float);
  eeg_detector detector;
  const eeg_callbacks calls = {&detector, NULL, on_alarm, on_end, on_lost, on_back, on_window};
  float *block = malloc(size * row_bytes);

  eeg_init(&detector, &calls);
  detector.threshold = strtof(argv[1], NULL);
  for (size_t n; (n = fread(block, row_bytes, size, stdin));) eeg_push(&detector, block, n);
  eeg_finish(&detector);
  free(block);
  return 0;
}
