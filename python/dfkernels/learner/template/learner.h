/* Learns from one sample at a time. It allocates nothing, and has no threads or files. */
#ifndef DF_LEARNER_H
#define DF_LEARNER_H

#include <stddef.h>

#include "kernels/standalone.h"

#ifdef __cplusplus
extern "C" {
#endif

#define DF_CHANNELS $channels
#define DF_HEIGHT $height
#define DF_WIDTH $width
#define DF_SAMPLE_VALUES (DF_CHANNELS * DF_HEIGHT * DF_WIDTH)
#define DF_MOST_CLASSES $classes
#define DF_FILE_BYTES $file
#define DF_WEIGHTS_BYTES $weights
#ifndef DF_SMALL
#define DF_LEARNER_BYTES $usual
#else
#define DF_LEARNER_BYTES $small
#endif

/* Calls return DF_OK or a result, or else one of the errors in kernels/standalone.h. */
typedef struct df_learner df_learner;

/* Starts from the exported state, in memory that is aligned to 8 bytes, or for speed to 64.
   It returns NULL if that is not so, or if `size` is under DF_LEARNER_BYTES. */
df_learner* df_start(void* memory, size_t size);

/* A sample has DF_SAMPLE_VALUES floats in (channel, line, column) order, in the units of the
   training data: 8-bit pixels go from 0 to 1. The label is a class's index, and
   df_classes(learner) takes the next spare class. */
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

/* Moves up to 256 bytes at this offset of a file, and returns 0 if it could. */
typedef int df_writer(void* context, size_t offset, const void* bytes, size_t size);
typedef int df_reader(void* context, size_t offset, void* bytes, size_t size);

/* Writes the file of df_save in order, with no buffer. Every piece but the last has 256 bytes. */
int df_write(const df_learner* learner, df_writer* write, void* context);

/* Writes a file of DF_WEIGHTS_BYTES, without the optimiser's state and the replay memory. */
int df_write_weights(const df_learner* learner, df_writer* write, void* context);

/* Takes either kind of file, which has this size. It reads all of it to check it, and then again.
 */
int df_read(df_learner* learner, df_reader* read, void* context, size_t size);

#ifdef __cplusplus
}
#endif

#endif
