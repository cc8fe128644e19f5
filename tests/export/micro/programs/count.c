/* Measures the docs' program around its amplifier, with the linker's --wrap=read_amplifier. At the end it prints
 * the bytes of stack and heap, the instructions for a second of signal, and those of the longest eeg_push.
 * Under `qemu -icount` the board's timer advances with instructions; a loop of known length gives the scale. */
#include <stdio.h>

#include "eeg_detector.h"

#define TIMER ((volatile uint32_t *)0x40000000) /* control, value, reload; it counts down */
#define PAINT 0x5afec0de
#define PAINTED 2048

size_t __real_read_amplifier(float *samples_uv, size_t max_rows);
char *_sbrk(int);
extern char end;

size_t __wrap_read_amplifier(float *samples_uv, size_t max_rows) {
  static uint32_t scale, start, longest, n_rows, depth = PAINTED;
  static uint64_t total;
  static volatile uint32_t *stack;
  const uint32_t ticks = start - TIMER[1];
  size_t n;

  if (scale) {
    total += ticks;
    if (ticks > longest) longest = ticks;
  } else {
    uint32_t turns = 1000000;

    TIMER[2] = 0xffffffff;
    TIMER[0] = 1;
    start = TIMER[1];
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
    scale = start - TIMER[1];
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    for (uint32_t i = 1; i <= depth; i++) *(stack - i) = PAINT;
  }
  n_rows += n = __real_read_amplifier(samples_uv, max_rows);
  if (!n) {
    while (*(stack - depth) == PAINT) depth--;
    /* The frames of main and of this function are above the paint. */
    printf("%lu %lu %lu %lu\n", 4 * depth + 96, (unsigned long)(_sbrk(0) - &end),
           (unsigned long)(total * 2000000 / scale * (uint32_t)EEG_INPUT_HZ / n_rows),
           (unsigned long)((uint64_t)longest * 2000000 / scale));
  }
  start = TIMER[1];
  return n;
}
