// Checks every access to global and shared memory for bounds, alignment and races.
//
// Two accesses to one element race if one of them writes, unless something orders them: they are by
// one thread, or a barrier lies between them. Nothing orders two programs. Two writes of the same
// value do not count, since Triton makes those on purpose.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <stdexcept>
#include <vector>

#include "values.h"

// Says who made an access, and after how many barriers. Program 0 stands for nobody.
struct Access {
  U64 program : 20, thread : 10, barriers : 17, warp_barriers : 17;
};

struct History {
  Access write, read, other_read;  // `other_read` is the latest by another thread than `read`
  bool in_flight;                  // a cp.async is still writing it
};

struct Region {
  U64 begin, bytes, element;
  char* data;
  std::unique_ptr<History[], void (*)(void*)> history;

  Region(U64 begin, U64 bytes, U64 element, char* data)
      : begin(begin),
        bytes(bytes),
        element(element),
        data(data),
        history(static_cast<History*>(std::calloc(bytes / element + 1, sizeof(History))),
                std::free) {}
};

enum class Use { kRead, kWrite, kStartCopy, kFinishCopy, kAtomic };

class Memory {
 public:
  void add_tensor(U64 address, U64 bytes, U64 element) {
    tensors_.emplace_back(address, bytes, element, reinterpret_cast<char*>(address));
  }

  // Shared memory starts as NaN, so that reading what nobody wrote shows in the result.
  void start_program(U64 shared_bytes) {
    shared_data_.assign(shared_bytes, -1);
    shared_ = std::make_unique<Region>(0, shared_bytes, 1, shared_data_.data());
  }

  // Returns where the bytes are. For a write, `value` is what the caller will store there.
  char* touch(bool shared, U64 address, U64 bytes, Use use, Access now,
              const void* value = nullptr) {
    Region& region = find(shared, shared ? low_bits(address, 32) : address, bytes);
    const U64 offset = (shared ? low_bits(address, 32) : address) - region.begin;
    if (address % bytes)
      throw std::runtime_error("a misaligned access of " + std::to_string(bytes) + " bytes");
    char* data = region.data + offset;
    if (use == Use::kAtomic) return data;
    const bool repeats = value && !std::memcmp(data, value, bytes);
    History* each = &region.history[offset / region.element];
    for (U64 done = 0; done < bytes; done += region.element, ++each) {
      if (each->in_flight && use != Use::kFinishCopy && !(use == Use::kStartCopy && repeats)) {
        throw std::runtime_error("a race with a cp.async that nobody has waited for");
      }
      if (use == Use::kRead) {
        require_order(each->write, now, shared);
        if (each->read.program != now.program || each->read.thread != now.thread)
          each->other_read = each->read;
        each->read = now;
        continue;
      }
      if (!repeats && use != Use::kFinishCopy) require_order(each->write, now, shared);
      require_order(each->read, now, shared), require_order(each->other_read, now, shared);
      each->write = now, each->in_flight = use == Use::kStartCopy;
    }
    return data;
  }

 private:
  Region& find(bool shared, U64 address, U64 bytes) {
    const auto holds = [&](const Region& region) {
      return address - region.begin < region.bytes &&
             address - region.begin + bytes <= region.bytes;
    };
    if (shared && holds(*shared_)) return *shared_;
    const auto found = std::find_if(tensors_.begin(), tensors_.end(), holds);
    if (!shared && found != tensors_.end()) return *found;
    throw std::runtime_error(std::string("an access out of bounds in ") +
                             (shared ? "shared" : "global") + " memory");
  }

  static bool before(Access a, Access b) {
    return a.thread == b.thread || a.barriers < b.barriers ||
           (a.thread / 32 == b.thread / 32 && a.warp_barriers < b.warp_barriers);
  }

  void require_order(Access earlier, Access now, bool shared) const {
    if (!earlier.program || (earlier.program == now.program && before(earlier, now))) return;
    throw std::runtime_error(std::string("a race between two ") +
                             (earlier.program == now.program ? "threads" : "programs") + " in " +
                             (shared ? "shared" : "global") + " memory");
  }

  std::vector<Region> tensors_;
  std::vector<char> shared_data_;
  std::unique_ptr<Region> shared_;
};
