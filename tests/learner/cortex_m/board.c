/* Starts the example on QEMU's mps2-an386, and measures df_learn. Its files are the host's. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "learner.h"

extern char end[], stack_bottom[], stack_top[], data_start[], data_end[], data_in_flash[],
    bss_start[], bss_end[];
void initialise_monitor_handles(void);
int main(int argc, char** argv);
int __real_df_learn(df_learner* learner, const float* sample, int label);

/* Under -icount shift=0 an instruction takes a nanosecond, and this counter runs at 25 MHz. */
#define COUNTER (*(volatile uint32_t*)0x40028018)
enum { kInstructionsATick = 40, kUnused = 0xa5 };
static uint32_t ticks, calls;

int __wrap_df_learn(df_learner* learner, const float* sample, int label) {
  const uint32_t start = COUNTER;
  const int status = __real_df_learn(learner, sample, label);
  ticks += COUNTER - start, ++calls;
  return status;
}

void* _sbrk(int bytes) {
  static char* top = end;
  return (top += bytes) - bytes;
}

void _fini(void) {}

static void fault(void) { _Exit(3); }

__attribute__((noinline)) static void run(void) {
  initialise_monitor_handles();
  const int status = main(3, (char*[]){"example", "samples", "c.safetensors"});
  const char* deepest = stack_bottom;
  while (*deepest == kUnused) ++deepest;
  printf("stack %d, instructions %lu\n", stack_top - deepest, ticks / calls * kInstructionsATick);
  exit(status);
}

void reset(void) {
  *(volatile uint32_t*)0xe000ed88 |= 0xf << 20; /* turns the floating-point unit on */
  memcpy(data_start, data_in_flash, data_end - data_start);
  memset(bss_start, 0, bss_end - bss_start);
  memset(stack_bottom, kUnused, stack_top - stack_bottom - 256);
  run();
}

__attribute__((section(".vectors"), used)) static void* const vectors[] = {stack_top, reset, fault,
                                                                           fault};
