// The one parallel loop of the core, with interruption and fork safety.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>

#include "core/support/types.hpp"

namespace earndyn {

int default_threads();
bool has_openmp();

// Some builds of BLAS have a thread limit for each calling thread. Every worker thread then calls
// set_threads(1) before its first task. A null pointer ends that.
void limit_blas_in_workers(void (*set_threads)(int));

class Workers {
 public:
  // `poll` runs now and then on the constructing thread, and throws to abandon the work.
  explicit Workers(int threads, std::function<void()> poll = {});

  // Runs task(0..count-1) in any order. A loop inside a task runs on that task's thread.
  // Tasks must write to places of their own, so that no result depends on the thread count.
  void for_each(Index count, const std::function<void(Index)>& task);

  // Whether for_each would run its tasks here, one after another.
  bool is_serial() const { return threads_ == 1 || busy_; }

  // Long tasks call this between steps; it throws once the work is abandoned.
  void check();

 private:
  using Clock = std::chrono::steady_clock;
  void run_team(Index count, int team, const std::function<void(Index)>& task);

  int threads_;
  std::function<void()> poll_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point last_poll_ = Clock::now();
  std::atomic<bool> busy_ = false, abandoned_ = false;
};

}  // namespace earndyn
