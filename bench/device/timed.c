/* Learns from a number of samples, and prints as JSON their rate, the whole process's peak MB, and
   the monotonic time at which the first step ended. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "learner.h"

_Alignas(64) static unsigned char memory[DF_LEARNER_BYTES];
static float sample[DF_SAMPLE_VALUES];

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

int main(int argc, char** argv) {
  df_learner* learner = df_start(memory, sizeof memory);
  for (int i = 0; i < DF_SAMPLE_VALUES; ++i) sample[i] = rand() / (float)RAND_MAX;
  if (argc != 2 || df_learn(learner, sample, 0)) return 1;
  const double first = now();
  for (int i = 0; i < atoi(argv[1]); ++i) {
    if (df_learn(learner, sample, i % 10)) return 1;
  }
  const double rate = atoi(argv[1]) / (now() - first);
  char line[256];
  long peak = 0;
  for (FILE* status = fopen("/proc/self/status", "r"); fgets(line, sizeof line, status);) {
    sscanf(line, "VmHWM: %ld", &peak);
  }
  printf("[%f, %f, %f]\n", rate, peak / 1000.0, first);
  return 0;
}
