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

    cycles += (3.8f - (second - 60) / 25) / EEG_INPUT_HZ * in_seizure;
    for (int i = 0; i < EEG_N_INPUTS; i++) {
      const float turn = cycles + 0.37f * (float)i, phase = turn - (float)(int)turn;
      const float spike = phase < 0.1f ? 10 * phase : phase < 0.2f ? 2 - 10 * phase : 0;
      const float wave = phase < 0.2f ? 0 : (phase - 0.2f) * (1 - phase);

      random = random * 1664525 + 1013904223;
      slow[i] += ((float)(random >> 24) - 127.5f) / 16 - slow[i] * 12 / EEG_INPUT_HZ;
      *samples_uv++ = second < 130 ? slow[i] + (in_seizure ? 250 * spike + 900 * wave : 0) : eeg_nan();
    }
  }
  return n_rows;
}
