cmake_minimum_required(VERSION 3.16)
project($name LANGUAGES C CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use the vector types of GCC and Clang")
endif()

string(COMPARE EQUAL "$${CMAKE_SIZEOF_VOID_P}" 4 is_32_bit)
option(LEARNER_SMALL "Take the kernels for microcontrollers, which need the least memory" $${is_32_bit})
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_CROSSCOMPILING)
  include(CheckCSourceRuns)
  check_c_source_runs("int main(void) {
    return !__builtin_cpu_supports(\"avx2\") || !__builtin_cpu_supports(\"fma\"); }" LEARNER_HOST_AVX2)
endif()
option(LEARNER_AVX2 "Use AVX2 and FMA, which the device must then have" $${LEARNER_HOST_AVX2})

# These make it faster or smaller, and it is right without them.
set(flags -fno-fast-math -ffp-contract=fast -fno-math-errno -fno-exceptions -fno-rtti
  -ffunction-sections -fdata-sections -Wno-psabi)
if(NOT CMAKE_CXX_FLAGS MATCHES "(^| )-O")  # the builder has chosen no level
  list(APPEND flags $$<$$<CONFIG:>:$$<IF:$$<BOOL:$${LEARNER_SMALL}>,-O2,-O3>>)
endif()
if(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  list(APPEND flags $$<$$<CXX_COMPILER_ID:GNU>:-fno-schedule-insns>)
elseif(LEARNER_AVX2 AND NOT LEARNER_SMALL)
  list(APPEND flags -mavx2 -mfma)
endif()

set(targets $name)
if(NOT TARGET dfkernels)  # the learners of one project share them
  file(GLOB kernels kernels/*/*.cpp)
  add_library(dfkernels OBJECT $${kernels})
  list(APPEND targets dfkernels)
endif()
add_library($name STATIC $name.cpp $$<TARGET_OBJECTS:dfkernels>)
foreach(target $${targets})
  target_include_directories($${target} PUBLIC . PRIVATE kernels)
  target_compile_features($${target} PRIVATE cxx_std_17)
  target_compile_options($${target} PRIVATE $${flags})
  target_compile_definitions($${target} PUBLIC $$<IF:$$<BOOL:$${LEARNER_SMALL}>,DF_SMALL,DF_USUAL>)
endforeach()
target_link_libraries($name PUBLIC m)
target_link_options($name INTERFACE $$<IF:$$<PLATFORM_ID:Darwin>,LINKER:-dead_strip,LINKER:--gc-sections>)

# A bare machine needs its own start-up code, so there only the library is built.
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_SYSTEM_NAME STREQUAL "Generic")
  add_executable(example example.c)
  target_compile_features(example PRIVATE c_std_11)
  target_link_libraries(example PRIVATE $name)
endif()
