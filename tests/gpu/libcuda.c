// Stands in for the CUDA library of an H100, below Triton's launcher. It computes nothing.

#include <stdint.h>

enum { kMostThreads = 0, kProcessors = 16, kMostSharedMemory = 97 };

long launches;

int cuLaunchKernelEx() { return ++launches, 0; }
int cuCtxGetCurrent(void** context) { return *context = &launches, 0; }
int cuModuleGetFunction(void** function) { return *function = &launches, 0; }
int cuPointerGetAttribute(uint64_t* out, int what, uint64_t pointer) { return *out = pointer, 0; }
int cuFuncGetAttribute(int* out, int what) { return *out = what == kMostThreads ? 1024 : 0, 0; }
int cuDriverGetVersion(int* version) { return *version = 13000, 0; }
int cuStreamIsCapturing(void* stream, int* status) { return *status = 0; }

int cuDeviceGetAttribute(int* out, int what) {
  return *out = what == kMostSharedMemory ? 232448 : what == kProcessors ? 132 : 1, 0;
}

int cuGetErrorString(int code, const char** text) {
  return *text = "a tensor map breaks the driver's rules", 0;
}

int cuTensorMapEncodeTiled(void* map, int type, uint32_t rank, uint64_t base, uint64_t* sizes,
                           uint64_t* strides, uint32_t* box) {
  int bad = rank > 5 || base % 16;
  for (uint32_t i = 0; i < rank; ++i) {
    bad |= !sizes[i] || sizes[i] > 1ull << 32 || !box[i] || box[i] > 256;
    bad |= i && (strides[i - 1] % 16 || strides[i - 1] >= 1ull << 40);
  }
  return bad;
}

int cuCtxGetDevice() { return 0; }
int cuCtxGetLimit() { return 0; }
int cuCtxSetCurrent() { return 0; }
int cuCtxSetLimit() { return 0; }
int cuDeviceGet() { return 0; }
int cuDevicePrimaryCtxRetain() { return 0; }
int cuFuncSetAttribute() { return 0; }
int cuFuncSetCacheConfig() { return 0; }
int cuModuleLoadData() { return 0; }
int cuModuleUnload() { return 0; }
int cuOccupancyMaxActiveClusters() { return 0; }
