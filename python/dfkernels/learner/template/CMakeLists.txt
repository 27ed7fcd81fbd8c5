cmake_minimum_required(VERSION 3.16)
project(learner LANGUAGES C CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use the vector types of GCC and Clang")
endif()
if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()

string(COMPARE EQUAL "${CMAKE_SIZEOF_VOID_P}" 4 is_32_bit)
option(LEARNER_SMALL "Take the kernels for microcontrollers, which need the least memory" ${is_32_bit})
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_CROSSCOMPILING)
  include(CheckCSourceRuns)
  check_c_source_runs("int main(void) {
    return !__builtin_cpu_supports(\"avx2\") || !__builtin_cpu_supports(\"fma\"); }" LEARNER_HOST_AVX2)
endif()
option(LEARNER_AVX2 "Use AVX2 and FMA, which the device must then have" ${LEARNER_HOST_AVX2})

file(GLOB_RECURSE kernels kernels/*.cpp)
if(LEARNER_SMALL)
  list(FILTER kernels EXCLUDE REGEX "(winograd|first_layer)/[^/]*$|spectra.cpp$")
endif()
add_library(learner STATIC learner.cpp ${kernels})
# The network stays apart from the kernels, so that another can be linked with them.
set_source_files_properties(learner.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_include_directories(learner PUBLIC . PRIVATE kernels)
target_compile_features(learner PRIVATE cxx_std_17)
target_compile_definitions(learner PRIVATE DF_STANDALONE)
# Fast math would take away the checks for values that are not finite.
target_compile_options(learner PRIVATE $<IF:$<BOOL:${LEARNER_SMALL}>,-O2,-O3> -fno-fast-math
  -ffp-contract=fast -fno-math-errno
  -fno-exceptions -fno-rtti -ffunction-sections -fdata-sections)
target_link_libraries(learner PUBLIC m)
target_link_options(learner INTERFACE $<IF:$<PLATFORM_ID:Darwin>,LINKER:-dead_strip,LINKER:--gc-sections>)
if(LEARNER_SMALL)
  target_compile_definitions(learner PUBLIC DF_SMALL)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  target_compile_options(learner PRIVATE -DDF_NEON $<$<CXX_COMPILER_ID:GNU>:-fno-schedule-insns>)
elseif(LEARNER_AVX2)
  target_compile_options(learner PRIVATE -mavx2 -mfma)
endif()
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # The arena has no room for the wider vectors that -march=native may bring.
  target_compile_options(learner PRIVATE $<IF:$<BOOL:${LEARNER_SMALL}>,-mno-avx2,-mno-avx512f>)
endif()

# A bare machine needs its own start-up code, so there only the library is built.
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_SYSTEM_NAME STREQUAL "Generic")
  add_executable(example example.c)
  target_compile_features(example PRIVATE c_std_11)
  target_link_libraries(example PRIVATE learner)
endif()
