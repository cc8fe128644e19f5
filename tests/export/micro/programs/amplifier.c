/* The board that the `main` of docs/microcontrollers.md asks for: 70 s of noise, loud from 20 to 40 s,
 * then a second that is lost. */
#include <math.h>
#include <stdlib.h>

#include "eeg_config.h"

size_t read_amplifier(float *samples_uv, size_t max_rows) {
  static int n;
  size_t n_rows = 0;

  for (; n_rows < max_rows && n < 71 * (int)EEG_INPUT_HZ; n_rows++, n++) {
    const float second = (float)n / EEG_INPUT_HZ, size = second >= 20 && second < 40 ? 1000.0f : 40.0f;

    for (int i = 0; i < EEG_N_INPUTS; i++) {
      *samples_uv++ = second < 70 ? size * (float)(rand() % 1000) / 1000 : NAN;
    }
  }
  return n_rows;
}
