// Implements the parallel loop with OpenMP, and passes a task's exception back to the caller.
#include "core/support/workers.hpp"

#include <algorithm>
#include <exception>
#include <mutex>

#ifdef _OPENMP
#include <omp.h>
#endif
#ifndef _WIN32
#include <pthread.h>
#endif
#ifdef __linux__
#include <sched.h>
#endif

namespace earndyn {
namespace {

constexpr int kMaxThreads = 512;
// Thrown to stop the other threads once one task has failed.
struct Abandoned {};

// GNU OpenMP hangs in a forked child once the parent has used it, so a child stays serial.
std::atomic<bool> forked = false;
#ifndef _WIN32
[[maybe_unused]] const int registered = pthread_atfork(nullptr, nullptr, [] { forked = true; });
#endif

std::atomic<void (*)(int)> set_blas_threads = nullptr;

#if defined(__linux__) && defined(_OPENMP)
// Restores the calling thread's CPU affinity on leaving a scope. With OMP_PROC_BIND set, OpenMP
// pins the thread that starts a team, and would leave it pinned. LLVM's runtime does so at the
// thread's first call of any kind, so the affinity is read before that.
class AffinityGuard {
 public:
  AffinityGuard()
      : is_at_risk_(sched_getaffinity(0, sizeof cores_, &cores_) == 0 &&
                    omp_get_proc_bind() != omp_proc_bind_false) {}
  ~AffinityGuard() {
    if (is_at_risk_) sched_setaffinity(0, sizeof cores_, &cores_);
  }

 private:
  cpu_set_t cores_;
  bool is_at_risk_;
};
#else
struct AffinityGuard {};
#endif

}  // namespace

void limit_blas_in_workers(void (*set_threads)(int)) { set_blas_threads = set_threads; }

#ifdef _OPENMP
bool has_openmp() { return true; }
int default_threads() {
  if (forked) return 1;
  [[maybe_unused]] const AffinityGuard affinity{};
  return omp_get_max_threads();
}
#else
bool has_openmp() { return false; }
int default_threads() { return 1; }
#endif

Workers::Workers(int threads, std::function<void()> poll)
    : threads_(forked || !has_openmp() ? 1 : std::min(threads, kMaxThreads)),
      poll_(std::move(poll)) {
  require(threads >= 1, "threads must be at least 1");
}

void Workers::check() {
  if (abandoned_) throw Abandoned{};
  if (!poll_ || std::this_thread::get_id() != owner_) return;
  if (const auto now = Clock::now(); now - last_poll_ > std::chrono::milliseconds(50)) {
    last_poll_ = now;
    poll_();
  }
}

void Workers::for_each(Index count, const std::function<void(Index)>& task) {
  const int team = static_cast<int>(std::min<Index>(threads_, count));
  if (team > 1 && !busy_) return run_team(count, team, task);
  for (Index i = 0; i < count; ++i) {
    check();
    task(i);
  }
}

void Workers::run_team(Index count, [[maybe_unused]] int team,
                       const std::function<void(Index)>& task) {
  std::atomic<Index> next = 0, done = 0;
  std::exception_ptr failure;
  std::mutex guard;
  [[maybe_unused]] const AffinityGuard affinity{};
  busy_ = true;
#ifdef _OPENMP
#pragma omp parallel num_threads(team)
#endif
  {
    if (const auto set = set_blas_threads.load(); set && std::this_thread::get_id() != owner_)
      set(1);
    try {
      for (Index i = next++; i < count; i = next++, ++done) {
        check();
        task(i);
      }
      // Only the owner can see a signal, so it keeps polling until the others finish.
      const auto idle_since = Clock::now();
      while (std::this_thread::get_id() == owner_ && done < count) {
        check();
        if (Clock::now() - idle_since < std::chrono::milliseconds(5)) {
          std::this_thread::yield();
        } else {
          std::this_thread::sleep_for(std::chrono::microseconds(200));
        }
      }
    } catch (const Abandoned&) {
    } catch (...) {
      const std::lock_guard lock(guard);
      if (!failure) failure = std::current_exception();
      abandoned_ = true;
    }
  }
  busy_ = false;
  if (failure) std::rethrow_exception(failure);
}

}  // namespace earndyn
