// A bootstrap replicate's sample. A person who is drawn twice gets twice the weight, so no rows
// are reordered and every replicate has the same layout.
#pragma once

#include <memory>

#include "core/moments/steps.hpp"
#include "core/moments/tail_rows.hpp"

namespace earndyn {

// How often each unit (a person or a cluster) is drawn in a replicate. The multinomial draw
// takes as many units as there are. The Poisson draw hangs on each unit's key alone, so files
// of a register can be drawn apart.
Vector draw_frequencies(std::uint64_t seed, std::uint64_t replicate,
                        std::span<const std::uint64_t> keys, bool poisson);

// Some people and their rows.
struct People {
  std::shared_ptr<const Layout> layout;
  Vector survey_weights;  // Empty for none.
  std::vector<int> unit;  // By person.

  void require_fits(Index n_units) const;
};

// One outcome, such as earnings or consumption, and the steps that each replicate takes again.
struct OutcomeRows {
  People people;
  Vector log_earnings;
  TailRows tails;
  std::vector<std::shared_ptr<const Step>> steps;
};

struct Draw {
  Vector frequency, weights;  // By person. A weight is the frequency times the survey weight.
  Vector values;              // By row.
};

class Resampler {
 public:
  // `people` are those that the estimator sees. `origin` gives each of their rows' place among
  // the outcomes' rows, laid end to end, and is empty if the rows are just those of one outcome.
  // `earlier` is as in `differences`, and is empty for levels.
  Resampler(std::vector<OutcomeRows> outcomes, People people, std::vector<Index> origin,
            std::vector<int> earlier, std::vector<std::uint64_t> keys, bool poisson);

  Draw draw(std::uint64_t seed, std::uint64_t replicate) const;
  const People& people() const { return people_; }
  Index n_units() const { return length(keys_); }

 private:
  std::vector<OutcomeRows> outcomes_;
  People people_;
  std::vector<Index> origin_;
  std::vector<int> earlier_;
  std::vector<std::uint64_t> keys_;
  bool poisson_;
  Index n_outcome_rows_ = 0;
};

}  // namespace earndyn
