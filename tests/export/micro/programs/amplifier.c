/* The board that the docs' programs ask for: 130 s of slow noise, with spikes and waves from 60 to 90 s, and then
 * a second that is lost. */
#include "eeg_detector.h"

size_t read_amplifier(float *samples_uv, size_t max_rows) {
  static float slow[EEG_N_INPUTS], cycles;
  static uint32_t n, random;
  size_t n_rows = 0;

  for (; n_rows < max_rows && n < 131 * (uint32_t)EEG_INPUT_HZ; n_rows++, n++) {
    const float second = (float)n / EEG_INPUT_HZ;
    const bool in_seizure = second >= 60 && second < 90;

    cycles += in_seizure ? (3.6f - (second - 60) / 30 + slow[0] / 100) / EEG_INPUT_HZ : 0;
    for (int i = 0; i < EEG_N_INPUTS; i++) {
      const float turn = cycles + 0.17f * (float)(i % 5), phase = 2 * (turn - (float)(int)turn) - 1; /* -1 to 1 */
      const float peak = phase * phase < 0.11f ? 1 - phase * phase / 0.11f : 0;
      const float wave = 4 * phase * (phase < 0 ? 1 + phase : 1 - phase);
      const float seizure = 220 * (peak * peak - 0.55f * wave) * (1 + slow[1] / 100);

      random = random * 1664525 + 1013904223;
      slow[i] += ((float)(random >> 24) - 127.5f) / 16 - slow[i] * 12 / EEG_INPUT_HZ;
      *samples_uv++ = second < 130 ? slow[i] + (in_seizure ? seizure : 0) : eeg_nan();
    }
  }
  return n_rows;
}
