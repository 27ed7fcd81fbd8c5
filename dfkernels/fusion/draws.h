// Draws the random numbers of a step, exactly as python/dfkernels/method/draws.py does.
#pragma once

#include <cmath>

#include "api.h"

namespace df {

inline std::uint32_t mix(std::uint32_t x) {
  x = (x ^ (x >> 16)) * 0x85EBCA6Bu;
  x = (x ^ (x >> 13)) * 0xC2B2AE35u;
  return x ^ (x >> 16);
}

inline std::uint32_t hash(std::uint32_t key, std::uint32_t step, std::uint32_t position) {
  return mix(mix(mix(key + step) ^ key) + position);
}

inline float draw_noise(std::uint32_t key, std::uint32_t step, std::uint32_t position) {
  const std::uint32_t first = hash(key, step, position);
  const float radius = std::sqrt(-2 * std::log(float((first >> 8) + 1) * 0x1p-24f));
  return radius * std::cos(float(mix(first + 1) >> 8) * (6.2831853f * 0x1p-24f));
}

}  // namespace df
