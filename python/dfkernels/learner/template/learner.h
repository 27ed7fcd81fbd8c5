/* Learns from one sample at a time. It allocates nothing, and has no threads or files. */
#ifndef DF_LEARNER_H
#define DF_LEARNER_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define DF_CHANNELS $channels
#define DF_HEIGHT $height
#define DF_WIDTH $width
#define DF_SAMPLE_VALUES (DF_CHANNELS * DF_HEIGHT * DF_WIDTH)
#define DF_MOST_CLASSES $classes
#define DF_FILE_BYTES $file
#ifndef DF_SMALL
#define DF_LEARNER_BYTES $usual
#else
#define DF_LEARNER_BYTES $small
#endif

/* A call that returns one of the first four errors has changed nothing. */
enum {
  DF_OK = 0,
  DF_BAD_ARGUMENT = -1, /* a pointer is NULL */
  DF_BAD_LABEL = -2,    /* it is no class, and not the next spare one */
  DF_BAD_SAMPLE = -3,   /* a value is not finite, or is beyond 1e15 */
  DF_BAD_FILE = -4,     /* it is cut short, damaged, or of another network */
  DF_DIVERGED = -5,     /* the scores are not finite: load an earlier state, and lower the rate */
  DF_BAD_BUILD = -6     /* the kernels were built with other options than CMakeLists.txt has */
};

typedef struct df_learner df_learner;

/* Starts from the exported state, in memory that is aligned to 8 bytes, or for speed to 64.
   It returns NULL if that is not so, or if `size` is under DF_LEARNER_BYTES. */
df_learner* df_start(void* memory, size_t size);

/* A sample has DF_SAMPLE_VALUES floats in (channel, line, column) order, with pixels from 0 to 1.
   The label df_classes(learner) takes the next spare class. */
int df_learn(df_learner* learner, const float* sample, int label);

/* Returns the best class, or an error. Unless it is NULL, `scores` gets a value for each class. */
int df_predict(df_learner* learner, const float* sample, float* scores);

/* Returns how many classes there now are, which is at most DF_MOST_CLASSES. */
int df_classes(const df_learner* learner);

/* Returns a class's name in UTF-8, or NULL if it has none. */
const char* df_class_name(int label);

/* Writes the whole state as a safetensors file, and returns its size, which is DF_FILE_BYTES. With
   no buffer it only returns that. If the capacity is too small, it returns 0. */
size_t df_save(const df_learner* learner, void* buffer, size_t capacity);

/* Takes a file from df_save, or from Learner.save in Python, of this network and these sizes. */
int df_load(df_learner* learner, const void* buffer, size_t size);

#ifdef __cplusplus
}
#endif

#endif
