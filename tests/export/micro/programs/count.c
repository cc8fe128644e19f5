/* Prints the state's size, the stack's depth, and the instructions for a second of signal without the model.
 * Under `qemu -icount` the board's timer advances with instructions; a loop of known length gives the scale. */
#include <stdio.h>
#include <stdlib.h>

#include "eeg_detector.h"

#define TIMER ((volatile uint32_t *)0x40000000) /* control, value, reload; it counts down */
#define N_ROWS (20 * (int)EEG_INPUT_HZ)
#define PAINT 0x5afec0de

static float model(void *context, const float *window) { return context || window[0] > 1e6f ? 0.0f : 1.0f; }

int main(void) {
  static eeg_detector detector;
  static float samples[N_ROWS * EEG_N_INPUTS];
  const eeg_callbacks calls = {NULL, model, NULL, NULL, NULL, NULL, NULL};
  uint32_t turns = 1000000, start, scale, ticks, depth = 1024;
  volatile uint32_t *stack;

  for (int i = 0; i < N_ROWS * EEG_N_INPUTS; i++) samples[i] = (float)(rand() % 400);
  eeg_init(&detector, &calls);
  eeg_push(&detector, samples, N_ROWS);
  TIMER[2] = 0xffffffff;
  TIMER[0] = 1;
  start = TIMER[1];
  __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
  scale = start - TIMER[1];

  __asm__ volatile("mov %0, sp" : "=r"(stack));
  for (uint32_t i = 1; i <= depth; i++) *(stack - i) = PAINT;
  start = TIMER[1];
  eeg_push(&detector, samples, N_ROWS);
  ticks = start - TIMER[1];
  while (*(stack - depth) == PAINT) depth--;
  printf("%lu %lu %lu\n", (unsigned long)sizeof detector, 4ul * depth,
         (unsigned long)((uint64_t)ticks * 2000000 / scale / 20));
  return 0;
}
