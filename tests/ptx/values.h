// Decodes PTX's types, and converts between them and the 64 bits of a register.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <string>

using U64 = std::uint64_t;
using I64 = std::int64_t;

struct Type {
  char kind = 0;  // b, u, s, f, p for a predicate, or h for bfloat16
  int bits = 0, lanes = 1;

  bool real() const { return kind == 'f' || kind == 'h'; }
  int bytes() const { return bits * lanes / 8; }
};

// Returns a type of no kind for a word that is some other part of an opcode.
inline Type parse_type(const std::string& word) {
  if (word == "pred") return {'p', 1};
  if (word == "tf32") return {'f', 32};
  if (word == "bf16" || word == "bf16x2") return {'h', 16, word.size() > 4 ? 2 : 1};
  if (word == "f16x2") return {'f', 16, 2};
  const bool sized = word.size() > 1 && word.find_first_not_of("0123456789", 1) == word.npos;
  return sized && std::strchr("busf", word[0]) ? Type{word[0], std::stoi(word.substr(1))} : Type{};
}

template <class To, class From>
To bit_cast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

inline U64 low_bits(U64 value, int bits) {
  return bits >= 64 ? value : value & ((U64(1) << bits) - 1);
}

// Extends a value to 64 bits, with its sign if the type has one.
inline I64 integer(U64 value, Type type) {
  const int rest = 64 - type.bits;
  return type.kind == 's' ? I64(value << rest) >> rest : I64(low_bits(value, type.bits));
}

inline double real(U64 value, Type type) {
  if (type.bits == 32) return bit_cast<float>(std::uint32_t(value));
  if (type.bits == 64) return bit_cast<double>(value);
  if (type.kind == 'h') return bit_cast<float>(std::uint32_t(value << 16));
  return bit_cast<_Float16>(std::uint16_t(value));
}

// Rounds to the nearest value of the type, and a tie to the even one.
inline U64 rounded(double value, Type type) {
  if (type.bits == 64) return bit_cast<U64>(value);
  const std::uint32_t bits = bit_cast<std::uint32_t>(float(value));
  if (type.bits == 32) return bits;
  if (type.kind == 'f') return bit_cast<std::uint16_t>(_Float16(value));
  return std::isnan(value) ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}
