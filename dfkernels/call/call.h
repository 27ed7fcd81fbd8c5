// Gives one call of a kernel its scratch memory and its threads, and reports its errors.
#pragma once

#include <algorithm>

#include "api.h"

namespace df {

constexpr bool kHasIntegers = !kStandalone && !kSmall;

// Points to memory that each thread has to itself.
template <class T>
struct PerThread {
  T* base;
  Index stride;
  T* operator[](int thread) const { return base + thread * stride; }
};

// Leaves the running kernel with a message, as printf formats it. The kernels have no exceptions,
// so this jumps, and nothing that a kernel sets up may have a destructor.
[[noreturn]] __attribute__((format(printf, 1, 2))) void fail(const char* format, ...);

class Call {
 public:
  explicit Call(Context& context);

  int threads() const { return kStandalone ? 1 : threads_; }
  Product product() const { return kHasIntegers ? context_.product : Product::kFloat32; }

  // Scratch is handed out before it is known to exist: start() leaves the kernel if it does not.
  template <class T = float>
  T* scratch(Index count) {
    const std::uintptr_t address = begin_ + threads_ * thread_bytes_ + shared_used_;
    shared_used_ += round_up(count * Index(sizeof(T)), kAlignment);
    return reinterpret_cast<T*>(address);
  }

  // A thread gets the same addresses in every call, so that they stay in its own caches.
  template <class T = float>
  PerThread<T> scratch_per_thread(Index count) {
    if (threads() == 1) return {scratch<T>(count), 0};
    const std::uintptr_t address = begin_ + thread_used_;
    thread_used_ += round_up(count * Index(sizeof(T)), kAlignment);
    return {reinterpret_cast<T*>(address), thread_bytes_ / Index(sizeof(T))};
  }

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

// Runs a kernel, and returns its status as api.h gives it.
Index guard(Context* context, const void* closure, void (*body)(const void*, Call&));

template <class Op>
Index enter(const Op* op, Index bytes, Context* context, void (*kernel)(const Op&, Call&)) {
  const auto body = [&](Call& call) {
    if (!op || bytes != sizeof(Op))
      fail("the native library does not match the package: reinstall it");
    kernel(*op, call);
  };
  return guard(context, &body, [](const void* closure, Call& call) {
    (*static_cast<decltype(&body)>(closure))(call);
  });
}

}  // namespace df
