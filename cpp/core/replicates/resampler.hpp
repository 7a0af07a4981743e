// A bootstrap replicate's sample. A person who is drawn twice gets twice the weight, so no rows
// are reordered and every replicate has the same layout.
#pragma once

#include <memory>

#include "core/moments/steps.hpp"
#include "core/moments/tail_rows.hpp"

namespace earndyn {

// The units (people or clusters) of a sample, and the way in which a replicate draws them.
//
// The multinomial draw takes as many units as there are. The Poisson draw depends on each unit's
// key alone, so the files of a register can be drawn separately. With strata, neither is used, and
// each stratum is drawn apart.
class Units {
 public:
  // `stratum` numbers each unit's stratum from zero, and is empty if there are none.
  Units(std::vector<std::uint64_t> keys, bool poisson, std::span<const int> stratum);

  Index size() const { return length(keys_); }
  // Returns how often each unit is drawn in a replicate.
  Vector draw(std::uint64_t seed, std::uint64_t replicate) const;

 private:
  std::vector<std::uint64_t> keys_;
  bool poisson_;
  Buckets strata_;
};

// A panel's layout, with each person's survey weight and resampling unit.
struct People {
  std::shared_ptr<const Layout> layout;
  Vector survey_weights;  // By person or by row, and empty for none.
  std::vector<int> unit;  // By person.

  // Throws unless each person has a unit below `n_units`, and a weight if there are any.
  void require_fits(Index n_units) const;
  // Returns a number for each person in the shape of the weights: repeated, if those are by row.
  Vector like_weights(const Vector& by_person) const;
};

// One outcome, such as earnings or consumption, and the steps that each replicate takes again.
struct OutcomeRows {
  People people;
  Vector log_earnings;
  TailRows tails;
  std::vector<std::shared_ptr<const Step>> steps;
};

// One replicate's sample: how often each person counts, and the rows' values after all steps.
struct Draw {
  Vector frequency;  // By person.
  Vector weights;    // The frequency times the survey weight, by person or by row as that is.
  Vector values;     // By row.
};

// Draws bootstrap replicates of a sample that is in memory.
class Resampler {
 public:
  // `people` are those that the estimator sees. `origin` gives each of their rows' place among
  // the outcomes' rows, laid end to end, and is empty if the rows are just those of one outcome.
  // `earlier` is as in `differences`, and is empty for levels.
  Resampler(std::vector<OutcomeRows> outcomes, People people, std::vector<Index> origin,
            std::vector<int> earlier, Units units);

  // Returns the sample of one replicate, which depends only on the seed and the replicate's number.
  Draw draw(std::uint64_t seed, std::uint64_t replicate) const;
  const People& people() const { return people_; }
  Index n_units() const { return units_.size(); }

 private:
  std::vector<OutcomeRows> outcomes_;
  People people_;
  std::vector<Index> origin_;
  std::vector<int> earlier_;
  Units units_;
  Index n_outcome_rows_ = 0;
};

}  // namespace earndyn
