// Executes a kernel's programs one after another. The threads of a program that are at the same
// instruction run it together, and the lowest address goes first, so they meet again after a
// branch.
#include <deque>

#include "instruction.h"
#include "memory.h"

namespace {

class Program {
 public:
  Program(const std::vector<Instruction>& code, const U64* start, int registers, int threads,
          Memory& memory, int& line)
      : code_(code),
        threads_(threads),
        registers_(std::size_t(registers) * threads),
        memory_(memory),
        line_(line) {
    for (int r = 0; r < registers; ++r) std::fill_n(&at(r, 0), threads, start[r]);
    for (const Instruction& op : code) scalars_.push_back(scalar(op));
  }

  void run(int program) {
    program_ = program, barriers_ = warp_barriers_ = 0;
    for (int t = 0; t < threads_; ++t) at(0, t) = t, at(1, t) = t % 32, at(2, t) = program;
    copies_.assign(threads_, {{}});
    const int end = int(code_.size());
    std::vector<int> next(threads_, 0), present;
    std::vector<bool> waiting(threads_, false);
    for (;;) {
      int pc = end, meet = end;
      for (int t = 0; t < threads_; ++t) pc = waiting[t] ? pc : std::min(pc, next[t]);
      const int alive = threads_ - int(std::count(next.begin(), next.end(), end));
      if (!alive) return;
      if (pc == end) throw std::runtime_error("threads wait at a barrier that others never reach");
      present.clear();
      for (int t = 0; t < threads_; ++t) {
        if (next[t] == pc)
          present.push_back(t), waiting[t] = false;
        else if (next[t] > pc)
          meet = std::min(meet, next[t]);
      }
      for (; pc < meet; ++pc) {
        const Instruction& op = code_[line_ = pc];
        if (!scalars_[pc] && must_wait(op, present, alive)) {
          for (const int t : present) waiting[t] = true;
          break;
        }
        active_.clear();
        for (const int t : present) {
          if (int(at(op.guard, t) & 1) != op.negated) active_.push_back(t);
        }
        if (scalars_[pc]) {
          compute(op, scalars_[pc]);
        } else if (op.name == "bra" || op.name == "ret") {
          for (const int t : present) next[t] = pc + 1;
          for (const int t : active_) next[t] = op.name == "ret" ? end : int(at(op.operands[0], t));
          present.clear();
          break;
        } else {
          execute(op);
        }
      }
      for (const int t : present) next[t] = pc;
    }
  }

 private:
  struct Copy {
    U64 address, bytes;
  };

  U64& at(int r, int thread) { return registers_[std::size_t(r) * threads_ + thread]; }
  U64& operand(const Instruction& op, int i, int thread) { return at(op.operands[i], thread); }
  U64 address(const Instruction& op, int i, int t) {
    return operand(op, i, t) + operand(op, i + 1, t);
  }
  Access now(int t) const { return {U64(program_ + 1), U64(t), barriers_, warp_barriers_}; }
  static bool is_shared(const Instruction& op) { return op.has("shared") || op.has("shared::cta"); }

  static bool must_wait(const Instruction& op, const std::vector<int>& present, int alive) {
    if (op.name == "bar" && !op.has("warp")) return int(present.size()) < alive;
    if (!op.has("sync")) return false;
    for (std::size_t i = 0; i < present.size(); i += 32) {
      if (i + 31 >= present.size() || present[i] % 32 || present[i + 31] != present[i] + 31)
        return true;
    }
    return false;
  }

  void compute(const Instruction& op, const Scalar& function) {
    U64* r[5];
    for (std::size_t i = 0; i < 5; ++i)
      r[i] = &operand(op, int(std::min(i, op.operands.size() - 1)), 0);
    for (const int t : active_) r[0][t] = function(r[1][t], r[2][t], r[3][t], r[4][t]);
  }

  void execute(const Instruction& op) {
    if (op.name == "mov") return pack(op);
    if (op.name == "ld" || op.name == "st") return load_or_store(op);
    if (op.name == "cp") return copy(op);
    if (op.name == "atom") return atomic(op);
    if (op.name == "bar") return void(op.has("warp") ? ++warp_barriers_ : ++barriers_);
    const auto collective = op.name == "shfl"       ? &Program::shuffle
                            : op.name == "redux"    ? &Program::reduce
                            : op.name == "ldmatrix" ? &Program::load_matrices
                            : op.name == "mma"      ? &Program::multiply
                                                    : nullptr;
    if (!collective) throw std::runtime_error("an instruction that this executor lacks");
    for (std::size_t i = 0; i < active_.size(); i += 32) (this->*collective)(op, active_[i]);
  }

  void pack(const Instruction& op) {
    const int parts = int(op.operands.size()) - 1, bits = op.types[0].bits / parts;
    for (const int t : active_) {
      U64 whole = op.destinations > 1 ? operand(op, parts, t) : 0;
      for (int i = 0; i < parts; ++i) {
        if (op.destinations > 1)
          operand(op, i, t) = low_bits(whole >> i * bits, bits);
        else
          whole |= low_bits(operand(op, 1 + i, t), bits) << i * bits;
      }
      if (op.destinations == 1) operand(op, 0, t) = whole;
    }
  }

  // When lanes of one instruction store to one address, the hardware keeps one value. Triton does
  // that with the copies of a sum, whose fused multiply-adds may have rounded differently.
  bool stored_by_earlier_lane(const Instruction& op, int thread) {
    auto other = std::lower_bound(active_.begin(), active_.end(), thread / 32 * 32);
    while (*other < thread && address(op, 0, *other) != address(op, 0, thread)) ++other;
    return *other < thread;
  }

  void load_or_store(const Instruction& op) {
    const int count = int(op.operands.size()) - 2, size = op.types[0].bytes();
    const bool shared = is_shared(op), loads = op.name == "ld";
    char bytes[32];
    for (const int t : active_) {
      if (loads) {
        const char* data =
            memory_.touch(shared, address(op, count, t), count * size, Use::kRead, now(t));
        for (int i = 0; i < count; ++i) {
          U64 value = 0;
          std::memcpy(&value, data + i * size, size);
          operand(op, i, t) = integer(value, op.types[0]);
        }
      } else if (!stored_by_earlier_lane(op, t)) {
        for (int i = 0; i < count; ++i) std::memcpy(bytes + i * size, &operand(op, 2 + i, t), size);
        std::memcpy(
            memory_.touch(shared, address(op, 0, t), count * size, Use::kWrite, now(t), bytes),
            bytes, count * size);
      }
    }
  }

  // cp.async stores at once, but its target may not be touched until its group has been waited for.
  void copy(const Instruction& op) {
    const bool commits = op.has("commit_group"), waits = op.has("wait_group");
    for (const int t : active_) {
      std::deque<std::vector<Copy>>& groups = copies_[t];
      if (commits) {
        groups.emplace_back();
      } else if (waits) {
        for (; groups.size() > operand(op, 0, t) + 1; groups.pop_front()) {
          for (const Copy& done : groups.front())
            memory_.touch(true, done.address, done.bytes, Use::kFinishCopy, now(t));
        }
      } else {
        const U64 size = operand(op, 4, t), target = address(op, 0, t);
        const U64 read = op.operands.size() > 5 ? low_bits(operand(op, 5, t), 32) : size;
        char bytes[16] = {};
        if (read)
          std::memcpy(bytes, memory_.touch(false, address(op, 2, t), size, Use::kRead, now(t)),
                      read);
        std::memcpy(memory_.touch(true, target, size, Use::kStartCopy, now(t), bytes), bytes, size);
        groups.back().push_back({target, size});
      }
    }
  }

  void atomic(const Instruction& op) {
    if (op.types[0].bits != 32 || op.types[0].real() ||
        !(op.has("add") || op.has("min") || op.has("cas"))) {
      throw std::runtime_error("an atomic that this executor lacks");
    }
    for (const int t : active_) {
      const U64 where = address(op, 1, t);
      auto& value =
          *reinterpret_cast<std::int32_t*>(memory_.touch(false, where, 4, Use::kAtomic, now(t)));
      const std::int32_t old = value, given = std::int32_t(operand(op, 3, t));
      if (!op.has("cas")) throw std::runtime_error("an atomic that this executor lacks");
      value = old == given ? std::int32_t(operand(op, 4, t)) : old;
      operand(op, 0, t) = U64(old);
    }
  }

  void shuffle(const Instruction& op, int warp) {
    if (!op.has("bfly") && !op.has("idx"))
      throw std::runtime_error("a shuffle that this executor lacks");
    U64 values[32];
    const int first = op.destinations, butterfly = op.has("bfly");
    for (int lane = 0; lane < 32; ++lane) {
      const int other = operand(op, first + 1, warp + lane) & 31;
      values[lane] = operand(op, first, warp + (butterfly ? lane ^ other : other));
    }
    std::copy_n(values, 32, &operand(op, 0, warp));
  }

  void reduce(const Instruction& op, int warp) {
    const Type type = op.types[0];
    I64 result = integer(operand(op, 1, warp), type);
    for (int lane = 1; lane < 32; ++lane) {
      const I64 value = integer(operand(op, 1, warp + lane), type);
      if (op.has("add"))
        result += value;
      else if (op.has("max"))
        result = std::max(result, value);
      else if (op.has("min"))
        result = std::min(result, value);
      else
        throw std::runtime_error("a reduction that this executor lacks");
    }
    std::fill_n(&operand(op, 0, warp), 32, U64(result));
  }

  // Each group of eight lanes gives the addresses of the lines of one 8x8 matrix.
  void load_matrices(const Instruction& op, int warp) {
    std::uint16_t matrix[4][8][8];
    for (int lane = 0; lane < 8 * op.destinations; ++lane) {
      const U64 from = address(op, op.destinations, warp + lane);
      std::memcpy(matrix[lane / 8][lane % 8],
                  memory_.touch(true, from, 16, Use::kRead, now(warp + lane)), 16);
    }
    const bool turned = op.has("trans");
    for (int m = 0; m < op.destinations; ++m) {
      for (int lane = 0; lane < 32; ++lane) {
        const auto value = [&](int j) {
          return U64(turned ? matrix[m][j][lane / 4] : matrix[m][lane / 4][j]);
        };
        operand(op, m, warp + lane) = value(lane % 4 * 2) | value(lane % 4 * 2 + 1) << 16;
      }
    }
  }

  // mma.m16n8k16 of 16-bit types, or m16n8k8 of TF32, with the fragment layouts of the PTX manual.
  void multiply(const Instruction& op, int warp) {
    const Type type = op.types[1];
    const int packed = 32 / type.bits, half = 4 * packed;
    if (!op.has(packed == 2 ? "m16n8k16" : "m16n8k8"))
      throw std::runtime_error("an mma that this executor lacks");
    const U64 used = packed == 2 ? 0xffff : 0xffffe000;
    float a[16][16], b[16][8];
    for (int lane = 0; lane < 32; ++lane) {
      for (int i = 0; i < packed; ++i) {
        const auto value = [&](int r) {
          return float(real(operand(op, r, warp + lane) >> 16 * i & used, type));
        };
        const int k = lane % 4 * packed + i;
        for (int r = 0; r < 4; ++r) a[lane / 4 + r % 2 * 8][k + r / 2 * half] = value(4 + r);
        for (int r = 0; r < 2; ++r) b[k + r * half][lane / 4] = value(8 + r);
      }
    }
    for (int lane = 0; lane < 32; ++lane) {
      for (int r = 0; r < 4; ++r) {
        double sum = real(operand(op, 10 + r, warp + lane), op.types[0]);
        for (int k = 0; k < 2 * half; ++k)
          sum += a[lane / 4 + r / 2 * 8][k] * b[k][lane % 4 * 2 + r % 2];
        operand(op, r, warp + lane) = rounded(sum, op.types[0]);
      }
    }
  }

  const std::vector<Instruction>& code_;
  const int threads_;
  std::vector<U64> registers_;
  Memory& memory_;
  int& line_;
  std::vector<Scalar> scalars_;
  std::vector<int> active_;
  std::vector<std::deque<std::vector<Copy>>> copies_;  // each thread's groups; the last is open
  int program_ = 0;
  U64 barriers_ = 0, warp_barriers_ = 0;
};

}  // namespace

// Returns null, or what went wrong at instruction `line`. A tensor is (address, bytes, element
// size).
extern "C" const char* run(const char* text, const U64* start, int registers, const U64* tensors,
                           int tensor_count, const I64* order, int programs, int threads,
                           int shared, int* line) {
  static std::string problem;
  try {
    std::vector<Instruction> code;
    std::istringstream lines(text);
    for (std::string each; std::getline(lines, each);) code.emplace_back(each);
    Memory memory;
    for (int i = 0; i < 3 * tensor_count; i += 3)
      memory.add_tensor(tensors[i], tensors[i + 1], tensors[i + 2]);
    Program program(code, start, registers, threads, memory, *line);
    for (int i = 0; i < programs; ++i) memory.start_program(shared), program.run(int(order[i]));
    return nullptr;
  } catch (const std::exception& error) {
    return (problem = error.what()).c_str();
  }
}
