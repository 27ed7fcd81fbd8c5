/* Starts the example on QEMU's mps2-an386, measures df_learn, and loads what it saved. Its files
 * are the host's. */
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
static df_learner* used;

int __wrap_df_learn(df_learner* learner, const float* sample, int label) {
  used = learner;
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

static int read_piece(void* file, size_t offset, void* bytes, size_t size) {
  return fseek(file, offset, SEEK_SET) || fread(bytes, size, 1, file) != 1;
}

__attribute__((noinline)) static void run(void) {
  initialise_monitor_handles();
  int status = main(3, (char*[]){"example", "samples", "c.safetensors"});
  if (!status) status = df_read(used, read_piece, fopen("c.safetensors", "rb"), DF_FILE_BYTES);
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
