/* Gives a learner bad arguments and damaged files. Each must be refused and change nothing, or else
   leave a learner that still runs. The argument is a file of another network. */
#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "learner.h"

_Alignas(64) static unsigned char memory[DF_LEARNER_BYTES], before[DF_LEARNER_BYTES];
static unsigned char good[DF_FILE_BYTES], older[DF_FILE_BYTES], other[1 << 20];
static float sample[DF_SAMPLE_VALUES];

#define REFUSES(call, error) assert((call) == (error) && !memcmp(memory, before, sizeof memory))

/* Gives a damaged file the right checksum, so that the checks behind that are reached. */
static void seal(unsigned char* file, size_t size) {
  unsigned sum = ~0u;
  for (size_t i = 0; i + 4 < size; ++i) {
    sum ^= file[i];
    for (int bit = 0; bit < 8; ++bit) sum = sum >> 1 ^ (sum & 1 ? 0xedb88320 : 0);
  }
  if (size > 4) memcpy(file + size - 4, &(unsigned){~sum}, 4);
}

int main(int argc, char** argv) {
  assert(argc == 2 && !df_start(NULL, sizeof memory) && !df_start(memory + 4, sizeof memory));
  df_learner* learner = df_start(memory, sizeof memory);
  for (int i = 0; i < DF_SAMPLE_VALUES; ++i) sample[i] = i % 7 / 7.0f;
  assert(df_save(learner, older, sizeof older) == sizeof older);
  for (int i = 0; i < 3; ++i) assert(df_learn(learner, sample, i % 2) == DF_OK);
  assert(df_save(learner, NULL, 0) == sizeof good && !df_save(learner, good, sizeof good - 1));
  assert(df_save(learner, good, sizeof good) == sizeof good);

  memcpy(before, memory, sizeof memory);
  REFUSES(df_start(memory, sizeof memory - 1), NULL);
  REFUSES(df_learn(learner, sample, -1), DF_BAD_LABEL);
  REFUSES(df_learn(learner, sample, df_classes(learner) + 1), DF_BAD_LABEL);
  REFUSES(df_learn(learner, NULL, 0), DF_BAD_ARGUMENT);
  REFUSES(df_predict(NULL, sample, NULL), DF_BAD_ARGUMENT);
  for (int i = 0; i < 3; ++i) {
    sample[DF_SAMPLE_VALUES - 1] = (float[]){NAN, -INFINITY, 1e20f}[i];
    REFUSES(df_learn(learner, sample, df_classes(learner)), DF_BAD_SAMPLE);
    REFUSES(df_predict(learner, sample, NULL), DF_BAD_SAMPLE);
  }
  sample[DF_SAMPLE_VALUES - 1] = 0;
  REFUSES(df_load(learner, other, fread(other, 1, sizeof other, fopen(argv[1], "rb"))),
          DF_BAD_FILE);

  /* A save is torn over zeros or over an older file: at each of its ends, and in between. */
  for (size_t cut = 0; cut < sizeof good; cut += cut < 16 || cut + 256 > sizeof good ? 1 : 241) {
    for (int over_old = 0; over_old < 2; ++over_old) {
      over_old ? memcpy(other, older, sizeof older) : memset(other, 0, sizeof older);
      memcpy(other, good, cut);
      if (memcmp(other, good, sizeof good) && memcmp(other, older, sizeof good))
        REFUSES(df_load(learner, other, sizeof good), DF_BAD_FILE);
    }
  }

  size_t header;
  memcpy(&header, good, sizeof header);
  int taken = 0;
  for (int trial = 0; trial < 1000; ++trial) {
    const size_t size = trial % 8 ? sizeof good : rand() % sizeof good;
    unsigned char* file = memcpy(malloc(size + !size), good, size); /* of its exact size */
    for (int flips = size ? 1 + rand() % 4 : 0; flips--;) {
      /* The counts follow the header, and the labels come near the end. */
      const size_t places[] = {rand(), rand() % 16, header + rand() % 48, size - 1 - rand() % 900};
      file[places[rand() % 4] % size] = (int[]){0, 0x7f, 0xff, rand()}[rand() % 4];
    }
    seal(file, size);
    memcpy(before, memory, sizeof memory);
    if (df_load(learner, file, size) == DF_OK) {
      assert(size == sizeof good && ++taken);
      const int status = df_learn(learner, sample, df_classes(learner) - 1);
      assert((status == DF_OK || status == DF_DIVERGED) &&
             df_predict(learner, sample, NULL) < df_classes(learner));
    } else {
      assert(!memcmp(memory, before, sizeof memory));
    }
    free(file);
  }
  assert(taken > 20 && taken < 850 && df_load(learner, good, sizeof good) == DF_OK);
  fputs(df_class_name(0), stdout);
  return 0;
}
