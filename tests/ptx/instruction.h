// Decodes an instruction, and computes those that involve one thread's registers only.
#pragma once

#include <algorithm>
#include <functional>
#include <set>
#include <sstream>
#include <stdexcept>
#include <vector>

#include "values.h"

struct Instruction {
  std::string name;
  std::set<std::string> words;  // the opcode's parts that are not types
  std::vector<Type> types;
  int guard, negated, destinations;
  std::vector<int> operands;

  explicit Instruction(const std::string& line) {
    std::istringstream fields(line);
    std::string opcode, word;
    int count;
    fields >> opcode >> guard >> negated >> destinations >> count;
    operands.resize(count);
    for (int& operand : operands) fields >> operand;
    std::istringstream parts(opcode);
    std::getline(parts, name, '.');
    while (std::getline(parts, word, '.')) {
      if (const Type type = parse_type(word); type.kind)
        types.push_back(type);
      else
        words.insert(word);
    }
  }

  bool has(const char* word) const { return words.count(word); }
};

// Computes a result from up to four source operands.
using Scalar = std::function<U64(U64, U64, U64, U64)>;
#define SCALAR(result) Scalar([=](U64 a, U64 b, U64 c, U64 d) -> U64 { return result; })

template <class Function>
Scalar each_lane(Type type, Function function) {
  return [=](U64 a, U64 b, U64 c, U64) {
    U64 result = 0;
    for (int shift = 0; shift < type.bits * type.lanes; shift += type.bits) {
      result |=
          rounded(function(real(a >> shift, type), real(b >> shift, type), real(c >> shift, type)),
                  type)
          << shift;
    }
    return result;
  };
}

inline Scalar floating(const Instruction& op) {
  const Type type = op.types[0];
  const bool nan = op.has("NaN");
#define REAL(opcode, result) \
  if (op.name == opcode)     \
  return each_lane(type, [=](double a, double b, double c) { return result; })
  REAL("add", a + b);
  REAL("sub", a - b);
  REAL("mul", a * b);
  REAL("div", a / b);
  REAL("fma", std::fma(a, b, c));
  REAL("neg", -a);
  REAL("abs", std::fabs(a));
  REAL("min", nan && std::isnan(a + b) ? NAN : std::fmin(a, b));
  REAL("max", nan && std::isnan(a + b) ? NAN : std::fmax(a, b));
  REAL("sqrt", std::sqrt(a));
  REAL("rcp", 1 / a);
  REAL("rsqrt", 1 / std::sqrt(a));
  REAL("ex2", std::exp2(a));
  REAL("lg2", std::log2(a));
  REAL("copysign", std::copysign(b, a));
  return nullptr;
}

inline Scalar comparison(const Instruction& op) {
  const Type type = op.types[0];
  // Bits 0 to 3 say whether it holds for less, equal, greater and unordered.
  static const std::pair<const char*, int> kRelations[] = {
      {"lt", 1},  {"lo", 1},   {"eq", 2},   {"le", 3},   {"ls", 3},   {"gt", 4},
      {"hi", 4},  {"ne", 5},   {"ge", 6},   {"hs", 6},   {"num", 7},  {"nan", 8},
      {"ltu", 9}, {"equ", 10}, {"leu", 11}, {"gtu", 12}, {"neu", 13}, {"geu", 14}};
  const auto order = [](auto a, auto b) { return a < b ? 0 : a == b ? 1 : a > b ? 2 : 3; };
  for (const auto& relation : kRelations) {
    const int holds = relation.second;
    if (!op.has(relation.first) || op.operands.size() != 3) continue;
    if (type.real()) return SCALAR(holds >> order(real(a, type), real(b, type)) & 1);
    if (type.kind == 's') return SCALAR(holds >> order(integer(a, type), integer(b, type)) & 1);
    return SCALAR(holds >> order(low_bits(a, type.bits), low_bits(b, type.bits)) & 1);
  }
  return nullptr;
}

inline Scalar conversion(const Instruction& op) {
  const Type to = op.types[0], from = op.types[1];
  if (!to.real() && !from.real()) return SCALAR(integer(integer(a, from), to));
  if (!from.real())
    return SCALAR(
        rounded(from.kind == 's' ? double(integer(a, from)) : double(low_bits(a, from.bits)), to));
  if (to.lanes == 2) return SCALAR(rounded(real(a, from), to) << 16 | rounded(real(b, from), to));
  if (op.has("rna")) return SCALAR((a + 0x1000) & 0xffffe000);  // to TF32
  double (*whole)(double) = [](double x) { return x; };
  if (op.has("rni")) whole = std::nearbyint;
  if (op.has("rzi")) whole = std::trunc;
  if (op.has("rmi")) whole = std::floor;
  if (op.has("rpi")) whole = std::ceil;
  if (op.has("sat")) whole = [](double x) { return std::fmin(std::fmax(x, 0), 1); };
  return to.real() ? SCALAR(rounded(whole(real(a, from)), to)) : SCALAR(I64(whole(real(a, from))));
}

inline U64 permute_bytes(U64 bytes, U64 selector) {
  U64 result = 0;
  for (int i = 0; i < 4; ++i, selector >>= 4) {
    const U64 byte = bytes >> 8 * (selector & 7) & 255;
    result |= (selector & 8 ? 255 * (byte >> 7) : byte) << 8 * i;
  }
  return result;
}

// Results may have stray bits above their type's width, since every reader drops those.
inline Scalar integral(const Instruction& op) {
  const Type type = op.types[0];
  const int bits = type.bits;
  const auto wide = [=](U64 x) {
    return type.kind == 's' ? __int128(integer(x, type)) : __int128(low_bits(x, bits));
  };
  const auto amount = [=](U64 x) { return std::min<U64>(low_bits(x, 32), bits); };
  const int high = op.has("hi") ? bits : 0;
  const bool left = op.has("l"), wraps = op.has("wrap");
  const auto funnel = [=](U64 pair, U64 n) { return left ? pair << n >> 32 : pair >> n; };
#define INTEGER(opcode, result) \
  if (op.name == opcode) return SCALAR(result)
  INTEGER("add", a + b);
  INTEGER("sub", a - b);
  INTEGER("neg", -a);
  INTEGER("mul", wide(a) * wide(b) >> high);
  INTEGER("mad", (wide(a) * wide(b) >> high) + c);
  INTEGER("div", wide(b) ? wide(a) / wide(b) : -1);
  INTEGER("rem", wide(b) ? wide(a) % wide(b) : -1);
  INTEGER("min", std::min(wide(a), wide(b)));
  INTEGER("max", std::max(wide(a), wide(b)));
  INTEGER("abs", std::abs(integer(a, type)));
  INTEGER("and", a & b);
  INTEGER("or", a | b);
  INTEGER("xor", a ^ b);
  INTEGER("not", ~a);
  INTEGER("shl", (unsigned __int128)(a) << amount(b));
  INTEGER("shr", wide(a) >> amount(b));
  INTEGER("shf", funnel(b << 32 | low_bits(a, 32), wraps ? c & 31 : amount(c)));
  INTEGER("bfe", c & 255 ? integer(U64(wide(a) >> (b & 255)), {type.kind, int(c & 255)}) : 0);
  INTEGER("bfi", (b & ~(low_bits(-1, d & 255) << (c & 255))) | low_bits(a, d & 255) << (c & 255));
  INTEGER("popc", __builtin_popcountll(low_bits(a, bits)));
  if (op.words.empty()) INTEGER("prmt", permute_bytes(b << 32 | low_bits(a, 32), c));
  return nullptr;
}

// Returns nothing for an instruction that is not of this kind, or that is not known.
inline Scalar scalar(const Instruction& op) {
  if (op.types.empty() || op.destinations != 1 || op.has("cc")) return nullptr;
  if (op.name == "mov" && op.operands.size() > 2) return nullptr;
  if (op.name == "ld" && op.has("param")) return SCALAR(a);
  if (op.name == "mov" || op.name == "cvta") return SCALAR(a);
  if (op.name == "selp") return SCALAR(c & 1 ? a : b);
  if (op.name == "setp") return comparison(op);
  if (op.name == "cvt") return conversion(op);
  return op.types[0].real() ? floating(op) : integral(op);
}
