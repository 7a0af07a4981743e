// The stochastic EM algorithm: draw each person's persistent component, then move the regressions.
#pragma once

#include <mutex>

#include "core/nonlinear/regressions.hpp"

namespace earndyn::nonlinear {

// A run of iterations starts at a multiple of this, where the Hessians are summed afresh.
inline constexpr int kBatch = 10;

// People's records with the current draw of their persistent components, in blocks of eight.
class StochasticEm {
 public:
  // Takes person i's standardised earnings from values[starts[i]] to values[starts[i + 1] - 1], one
  // for each period, with NaN in gaps. Age rises by `age_step` in each period.
  StochasticEm(Shape shape, const std::vector<Index>& starts, Doubles values, Doubles first_ages,
               double age_step, Doubles weights);
  ~StochasticEm();

  // Runs the iterations `first` to `first + count - 1`, and returns the parameters after each. The
  // random numbers depend only on the seed, the iteration and the block.
  RowMatrix run(Vector parameters, Index first, Index count, int sweeps, bool is_linear,
                std::uint64_t seed, Workers& workers);

  // Returns the current draws in an order of their own, for `resume`.
  std::vector<float> state();
  // Restores the draws that `state` returned.
  void resume(std::span<const float> state);

 private:
  class Sampler;
  // These hold vector registers, whose types differ between tiers, so the bindings never see them.
  struct Period;
  struct Block;

  Shape shape_;
  float age_step_;
  std::vector<Period> periods_;
  std::vector<Block> blocks_;
  std::vector<Index> task_start_;  // Tasks are ranges of blocks that depend on the data alone.
  std::mutex in_use_;
};

}  // namespace earndyn::nonlinear
