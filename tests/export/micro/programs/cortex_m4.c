/* Starts a program on QEMU's mps2-an386. Newlib's semihosting does the rest. */
#include <stdint.h>
#include <stdlib.h>

void _start(void);

static void reset(void) {
  *(volatile uint32_t *)0xe000ed88 |= 0xfu << 20; /* switch the FPU on */
  __asm__ volatile("dsb; isb");
  _start();
}

static void fault(void) { _Exit(70); }

__attribute__((section(".vectors"), used)) const uintptr_t vectors[] = {
    0x20400000, (uintptr_t)reset, (uintptr_t)fault, (uintptr_t)fault};
