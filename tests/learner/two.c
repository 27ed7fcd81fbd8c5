/* Runs two learners in one program. The first reads argv[1] and writes it again as argv[2], and the
   second writes its weights to argv[3]. */
#undef NDEBUG
#include <assert.h>
#include <stdio.h>

#include "camera.h"
#include "imu.h"

_Alignas(64) static unsigned char first[IMU_LEARNER_BYTES], second[CAMERA_LEARNER_BYTES];
static float sample[IMU_SAMPLE_VALUES + CAMERA_SAMPLE_VALUES];

static int read_piece(void* file, size_t offset, void* bytes, size_t size) {
  return size > 256 || fseek(file, offset, SEEK_SET) || fread(bytes, size, 1, file) != 1;
}

static int write_piece(void* file, size_t offset, const void* bytes, size_t size) {
  return size > 256 || ftell(file) != (long)offset || fwrite(bytes, size, 1, file) != 1;
}

int main(int argc, char** argv) {
  assert(argc == 4);
  imu_learner* imu = imu_start(first, sizeof first);
  camera_learner* camera = camera_start(second, sizeof second);
  assert(imu_learn(imu, sample, 0) == DF_OK && camera_predict(camera, sample, NULL) >= 0);
  FILE *old = fopen(argv[1], "rb"), *weights = fopen(argv[3], "w+b");
  assert(!fseek(old, 0, SEEK_END) && imu_read(imu, read_piece, old, ftell(old)) == DF_OK);
  assert(imu_write(imu, write_piece, fopen(argv[2], "wb")) == DF_OK);
  assert(camera_write_weights(camera, write_piece, weights) == DF_OK);
  assert(camera_learn(camera, sample, camera_classes(camera)) == DF_OK);
  assert(camera_read(camera, read_piece, weights, CAMERA_WEIGHTS_BYTES) == DF_OK);
  assert(camera_classes(camera) == CAMERA_MOST_CLASSES - 1);
  assert(camera_learn(camera, sample, 0) == DF_OK);
  assert(camera_write(camera, write_piece, old) == DF_NOT_WRITTEN);
  return 0;
}
