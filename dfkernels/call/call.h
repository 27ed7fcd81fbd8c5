// Gives one call of a kernel its scratch memory and its threads, and reports its errors.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdio>
#include <stdexcept>

#include "api.h"

namespace df {

// Points to memory that each thread has to itself.
template <class T>
struct PerThread {
  T* base;
  Index stride;
  T* operator[](int thread) const { return base + thread * stride; }
};

class Call {
 public:
  explicit Call(Context& context);

  int threads() const { return threads_; }
  Product product() const { return context_.product; }

  // Scratch is handed out before it is known to exist: start() throws if it does not.
  template <class T = float>
  T* scratch(Index count) {
    const std::uintptr_t address = begin_ + threads_ * thread_bytes_ + shared_used_;
    shared_used_ += round_up(count * Index(sizeof(T)), kAlignment);
    return reinterpret_cast<T*>(address);
  }

  // A thread gets the same addresses in every call, so that they stay in its own caches.
  template <class T = float>
  PerThread<T> scratch_per_thread(Index count) {
    const std::uintptr_t address = begin_ + thread_used_;
    thread_used_ += round_up(count * Index(sizeof(T)), kAlignment);
    return {reinterpret_cast<T*>(address), thread_bytes_ / Index(sizeof(T))};
  }

  struct NeedsScratch {
    Index bytes;
  };

  // Ends the kernel's set-up. Every scratch() comes before it, and every write after it.
  void start() const;

  // Runs body(task, thread) for each task. Results never depend on which thread takes which task.
  template <class Body>
  void parallel_for(Index tasks, const Body& body) const {
    run_tasks(tasks, &body, [](const void* closure, Index task, int thread) {
      (*static_cast<const Body*>(closure))(task, thread);
    });
  }

 private:
  static constexpr Index kAlignment = 64;

  void run_tasks(Index tasks, const void* closure, void (*body)(const void*, Index, int)) const;

  Context& context_;
  const int threads_;
  const std::uintptr_t begin_;
  const Index thread_bytes_;
  Index thread_used_ = 0, shared_used_ = 0;
};

// Runs a kernel behind the C interface, which no exception may cross.
template <class Op>
Index enter(const Op* op, Index bytes, Context* context, void (*kernel)(const Op&, Call&)) {
  if (!context) return -1;
  try {
    if (!op || bytes != sizeof(Op)) {
      throw std::invalid_argument("the native library does not match the package: reinstall it");
    }
    if (context->product != Product::kFloat32 && context->product != Product::kInt16) {
      throw std::invalid_argument("the product is unknown");
    }
    Call call(*context);
    kernel(*op, call);
    return 0;
  } catch (const Call::NeedsScratch& needs) {
    return needs.bytes;
  } catch (const std::exception& error) {
    std::snprintf(context->message, sizeof context->message, "%s", error.what());
    return -1;
  }
}

}  // namespace df
