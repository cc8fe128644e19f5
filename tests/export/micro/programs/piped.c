/* piped SAMPLES CALLS BLOCK: runs the detector on a file of floats, BLOCK rows at a time, and logs its calls.
 * Each window goes to standard output, and its probability comes back on standard input. */
#include <stdio.h>
#include <stdlib.h>

#include "eeg_detector.h"

static float model(void *log, const float *window) {
  float probability;

  (void)log;
  fwrite(window, sizeof *window, EEG_WINDOW_VALUES, stdout);
  fflush(stdout);
  if (fread(&probability, sizeof probability, 1, stdin) != 1) exit(1);
  return probability;
}

static void log_event(FILE *log, const char *kind, const eeg_event *e) {
  fprintf(log, "%s %.3f %.3f %.3f %f", kind, e->onset_ms / 1e3, e->end_ms / 1e3, e->alarm_ms / 1e3,
          e->confidence);
  for (int i = 0; i < EEG_N_LEADS; i++) {
    if (e->leads[i]) fprintf(log, " %s", eeg_lead_names[i]);
  }
  fputc('\n', log);
}

static void on_alarm(void *log, const eeg_event *event) { log_event(log, "alarm", event); }
static void on_end(void *log, const eeg_event *event) { log_event(log, "end", event); }
static void on_lost(void *log, uint64_t ms) { fprintf(log, "lost %.3f\n", ms / 1e3); }
static void on_back(void *log, uint64_t ms) { fprintf(log, "back %.3f\n", ms / 1e3); }
static void on_window(void *log, uint64_t ms, float p) { fprintf(log, "window %.3f %.9g\n", ms / 1e3, p); }

int main(int argc, char **argv) {
  FILE *samples = fopen(argv[1], "rb"), *log = fopen(argv[2], "w");
  const size_t size = strtoul(argv[argc - 1], NULL, 10), row_bytes = EEG_N_INPUTS * sizeof(float);
  const eeg_callbacks calls = {log, model, on_alarm, on_end, on_lost, on_back, on_window};
  float *block = malloc(size * row_bytes);
  eeg_detector detector;

  eeg_init(&detector, &calls);
  for (size_t n; (n = fread(block, row_bytes, size, samples));) eeg_push(&detector, block, n);
  eeg_finish(&detector);
  free(block);
  return fclose(samples) | fclose(log);
}
