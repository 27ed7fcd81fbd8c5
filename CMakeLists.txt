# The native kernels: one shared library for each instruction set, from the same sources.
# Python loads the best one that the processor runs. Separate libraries, rather than one with a
# dispatcher, leave the linker no chance to share an AVX-512 inline function with the others.
cmake_minimum_required(VERSION 3.18)
project(dfkernels LANGUAGES CXX)

option(DFKERNELS_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(DFKERNELS_OPENMP "Share PyTorch's OpenMP threads where that is safe" ON)
option(DFKERNELS_PORTABLE_ONLY "Leave out the builds for wider vectors" OFF)
option(DFKERNELS_WERROR "Treat warnings as errors" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use the vector types of GCC and Clang")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

find_package(Threads REQUIRED)
# PyTorch's Linux wheels use GCC's OpenMP runtime. Two different runtimes in a process can crash it.
if(DFKERNELS_OPENMP AND CMAKE_SYSTEM_NAME STREQUAL "Linux")
  include(CheckLibraryExists)
  check_library_exists(gomp GOMP_parallel "" HAS_GOMP)
endif()

file(GLOB_RECURSE SOURCES CONFIGURE_DEPENDS dfkernels/*.cpp)

function(add_kernels name)
  set(target dfkernels_${name})
  if(name STREQUAL small)
    list(FILTER SOURCES EXCLUDE REGEX "(winograd|first_layer)/[^/]*$|(muon|batch_norm|spectra|lines).cpp$")
  endif()
  add_library(${target} MODULE ${SOURCES})
  set_target_properties(${target} PROPERTIES
    PREFIX lib SUFFIX .so CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${target} PRIVATE dfkernels)
  target_compile_features(${target} PRIVATE cxx_std_17)
  # Reading these anew for each source would take two fifths of the build.
  target_precompile_headers(${target} PRIVATE <algorithm> <cmath> dfkernels/machine/vector.h)
  # Multiply-adds may fuse, but nothing is reordered: there is no -ffast-math.
  target_compile_options(${target} PRIVATE -Wall -Wextra -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(${target} PRIVATE Threads::Threads)
  if(DFKERNELS_OPENMP AND HAS_GOMP)
    target_compile_definitions(${target} PRIVATE DF_GOMP)
    target_link_libraries(${target} PRIVATE gomp)
  endif()
  if(DFKERNELS_WERROR)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
  if(DFKERNELS_SANITIZE)
    set(sanitize -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${target} PRIVATE ${sanitize} -O1 -g1)
    target_link_options(${target} PRIVATE ${sanitize})
  endif()
  install(TARGETS ${target} LIBRARY DESTINATION .)
endfunction()

# An exported learner gets these sources, and the small build says how much memory they need.
install(DIRECTORY dfkernels/ DESTINATION sources)
add_kernels(small -DDF_SMALL -O1)
add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT DFKERNELS_PORTABLE_ONLY)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512vl -mavx512bw -mavx512dq -mfma)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64" AND NOT DFKERNELS_PORTABLE_ONLY)
  # GCC's first scheduling pass hoists loads until a register block no longer fits.
  add_kernels(neon -DDF_NEON $<$<CXX_COMPILER_ID:GNU>:-fno-schedule-insns>)
endif()
