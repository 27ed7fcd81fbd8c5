/* Predicts each sample of a stream, and then learns from it.

     example [SAMPLES [SAVED]]

   SAMPLES is a file of records: a 32-bit label, then DF_SAMPLE_VALUES floats. Without it, the
   stream is made up. SAVED gets the state at the end, which dfkernels.load opens. */
#include <stdint.h>
#include <stdio.h>

#include "learner.h"

_Alignas(64) static unsigned char memory[DF_LEARNER_BYTES];
static float sample[DF_SAMPLE_VALUES];

/* Returns 1 with the next record, 0 at the end, and -1 if the file ends within a record. */
static int next_record(FILE* file, int32_t* label) {
  const size_t got = fread(label, 1, sizeof *label, file);
  if (!got && feof(file)) return 0;
  return got == sizeof *label && fread(sample, sizeof sample, 1, file) == 1 ? 1 : -1;
}

/* Each of two classes has stripes of its own width. */
static int make_up(long seen, int32_t* label) {
  *label = seen % 2;
  for (int i = 0; i < DF_SAMPLE_VALUES; ++i) sample[i] = (i + seen / 2) / (1 + 3 * *label) % 2;
  return seen < 400;
}

static int write_piece(void* file, size_t offset, const void* bytes, size_t size) {
  (void)offset; /* the pieces come in order */
  return fwrite(bytes, size, 1, file) != 1;
}

static int save(const df_learner* learner, const char* path) {
  FILE* file = fopen(path, "wb");
  const int written = file && df_write(learner, write_piece, file) == DF_OK;
  return file && fclose(file) == 0 && written;
}

int main(int argc, char** argv) {
  df_learner* learner = df_start(memory, sizeof memory);
  FILE* file = argc > 1 ? fopen(argv[1], "rb") : NULL;
  if (argc > 1 && !file) return perror(argv[1]), 1;
  long seen = 0, right = 0;
  int32_t label;
  for (int more; (more = file ? next_record(file, &label) : make_up(seen, &label)); ++seen) {
    if (more < 0) return fprintf(stderr, "record %ld is cut short\n", seen), 1;
    right += df_predict(learner, sample, NULL) == label;
    const int status = df_learn(learner, sample, label);
    if (status != DF_OK) return fprintf(stderr, "record %ld gave error %d\n", seen, status), 1;
  }
  printf("%ld of %ld were right, in %lu bytes\n", right, seen, (unsigned long)sizeof memory);
  if (argc > 2 && !save(learner, argv[2])) return perror(argv[2]), 1;
  return 0;
}
