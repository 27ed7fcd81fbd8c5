#include "call/call.h"

#include <csetjmp>
#include <cstdarg>
#include <cstdio>

#if !defined(DF_STANDALONE)
#include <atomic>
#endif
#if defined(DF_STANDALONE)
#elif defined(DF_GOMP)
// Clang would compile a pragma for another runtime than PyTorch's, so this calls GCC's by its ABI.
extern "C" void GOMP_parallel(void (*body)(void*), void* closure, unsigned threads, unsigned flags);
extern "C" int omp_get_thread_num();
#elif defined(__APPLE__)
#include <dispatch/dispatch.h>
#else
#include <system_error>
#include <thread>
#include <vector>
#endif
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace df {
namespace {

constexpr int kMostThreads = 256;

// Says where the running kernel returns to if it cannot go on.
struct Exit {
  std::jmp_buf place;
  Context* context;
  volatile Index status;
};

#if defined(DF_STANDALONE) && !defined(__linux__)  // a bare machine has no threads' storage
Exit* running;
#else
thread_local Exit* running;
#endif

[[noreturn]] void leave(Index status) {
  running->status = status;
  std::longjmp(running->place, 1);
}

// Denormals cost a hundred cycles each on x86. They are flushed while a task runs and no longer,
// since these threads also run PyTorch and NumPy.
class FlushDenormals {
#if defined(__x86_64__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }  // flush-to-zero, denormals-are-zero
  ~FlushDenormals() { _mm_setcsr(saved_); }
#endif
};

#if !defined(DF_STANDALONE)
// Runs work(thread) on up to `threads` threads.
template <class Work>
void fork_join(int threads, const Work& work) {
#if defined(DF_GOMP)
  // PyTorch's own pool, on Linux: a second pool would compete with its spinning workers.
  GOMP_parallel([](void* closure) { (*static_cast<const Work*>(closure))(omp_get_thread_num()); },
                const_cast<Work*>(&work), threads, 0);
#elif defined(__APPLE__)
  // This uses the system's own pool, which knows the fast cores from the slow ones. The tasks of a
  // slow or absent thread go to the others.
  dispatch_apply_f(
      threads, DISPATCH_APPLY_AUTO, const_cast<Work*>(&work),
      [](void* closure, std::size_t thread) { (*static_cast<const Work*>(closure))(int(thread)); });
#else
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    for (int thread = 1; thread < threads; ++thread) others.emplace_back(work, thread);
  } catch (const std::system_error&) {  // the threads that did start take over the rest
  }
  work(0);
  for (std::thread& other : others) other.join();
#endif
}
#endif

}  // namespace

void fail([[maybe_unused]] const char* format, ...) {
  if constexpr (!kStandalone) {
    std::va_list values;
    va_start(values, format);
    std::vsnprintf(running->context->message, sizeof running->context->message, format, values);
    va_end(values);
  }
  leave(-1);
}

Index guard(Context* context, const void* closure, void (*body)(const void*, Call&)) {
  if (!context) return -1;
  Exit exit{{}, context, 0};
  running = &exit;
  if (setjmp(exit.place) == 0) {
    if (context->product != Product::kFloat32 && context->product != Product::kInt16)
      fail("the product is unknown");
    Call call(*context);
    body(closure, call);
  }
  running = nullptr;
  return exit.status;
}

Call::Call(Context& context)
    : context_(context),
      threads_(int(std::clamp<Index>(context.threads, 1, kMostThreads))),
      begin_(round_up(reinterpret_cast<std::uintptr_t>(context.scratch), kAlignment)),
      thread_bytes_(
          round_up(std::clamp<Index>(context.thread_bytes, 0, Index(1) << 48), kAlignment)) {}

void Call::start() const {
  context_.thread_bytes = std::max(thread_bytes_, thread_used_);
  const Index needed = threads_ * context_.thread_bytes + shared_used_ + kAlignment;
  const bool fits = thread_used_ <= thread_bytes_ && needed <= context_.scratch_bytes;
  if (!fits || !context_.scratch) leave(needed);
}

// Each thread starts on a contiguous share of the tasks, so that it can prefetch its next one, and
// then helps with the others' shares, so that none idles.
void Call::run_tasks(Index tasks, const void* closure,
                     void (*body)(const void*, Index, int)) const {
  if (threads() == 1 || tasks <= 1) {
    [[maybe_unused]] const FlushDenormals flush;
    for (Index task = 0; task < tasks; ++task) body(closure, task, 0);
    return;
  }
#if !defined(DF_STANDALONE)  // a bare machine may lack atomics
  struct alignas(64) Share {
    std::atomic<Index> next;
    Index end;
  } shares[kMostThreads];
  const int count = threads();
  for (int i = 0; i < count; ++i) {
    shares[i].next.store(tasks * i / count, std::memory_order_relaxed);
    shares[i].end = tasks * (i + 1) / count;
  }
  const auto work = [&](int thread) {
    [[maybe_unused]] const FlushDenormals flush;
    for (int i = 0; i < count; ++i) {
      Share& share = shares[(thread + i) % count];
      for (Index task; (task = share.next.fetch_add(1, std::memory_order_relaxed)) < share.end;) {
        body(closure, task, thread);
      }
    }
  };
  fork_join(count, work);
#endif
}

}  // namespace df
