/* Runs the generated network on each set of values in the file `inputs`, and writes the file `outputs`. The
 * outputs take the inputs' place in memory, and the arena starts full of NaN. */
#include <stdio.h>
#include <string.h>

#include "eeg_network.h"

int main(void) {
  static eeg_arena arena;
  static float values[EEG_NETWORK_INPUTS > EEG_NETWORK_OUTPUTS ? EEG_NETWORK_INPUTS : EEG_NETWORK_OUTPUTS];
  FILE *inputs = fopen("inputs", "rb"), *outputs = fopen("outputs", "wb");

  while (fread(values, 4 * EEG_NETWORK_INPUTS, 1, inputs)) {
    memset(&arena, 0xff, sizeof arena);
    eeg_network_run(&arena, values, values);
    fwrite(values, 4, EEG_NETWORK_OUTPUTS, outputs);
  }
  return fclose(inputs) || fclose(outputs) || eeg_network_checksum() != EEG_NETWORK_CHECKSUM;
}
