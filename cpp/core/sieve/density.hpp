// The log density of a block's data and unknowns, with its gradient in both them and the tables.
//
// The mixtures' labels are summed out. Skill and persistent shocks are unknown as normal scores,
// which the data say little about, so they hardly hold back the parameters. A transitory shock is
// no unknown where the person is seen: it is what the others leave of their earnings.
#pragma once

#include "core/sieve/blocks.hpp"

namespace earndyn::sieve {

// A backward Kalman information filter for one year, frozen at some normal model. A persistent
// shock's score is its unknown plus what this expects it to be, given the past and the data. So
// unknowns are nearly independent, and any guide leaves the posterior as it is.
struct Guide {
  Wide precision;    // Of the year's value, about the persistent state.
  Wide decay;        // How much of next year's evidence bears on this year's state.
  Wide information;  // Of all later values, about that state.
  Wide gain;
};

class Density {
 public:
  // Starts a run of blocks, whose gradients in the tables add up in `by_table`.
  void start(const Blocks& data, const Tables& tables, double* by_table);
  void finish();

  // Each person's log density, and its gradient in their unknowns.
  Wide evaluate(const Block& b, const Guide* guide, const Wide* unknown, Wide* gradient);
  // Adds the last evaluation's gradient in the tables.
  void collect(const Block& b, const Wide* unknown);

  // After an evaluation: a guide for the present tables, unknowns that keep every shock as it is,
  // and the precision that the guide expects of each unknown.
  void reguide(const Block& b, Guide* guide, Wide* unknown, Wide* precision);

  // Sets what follows, and gives the traits' part of the log density.
  Wide read_traits(const Block& b, const Wide* unknown);
  struct Personal {
    Wide size, rho;          // `size` multiplies the shocks.
    Wide d_log_size, d_rho;  // Here and below, d_x is the log density's derivative in x.
  };
  Wide skill;
  Personal persistent, transitory;

 private:
  struct Lasting {  // One year of the persistent stream.
    Wide evidence;  // Its derivative takes its place on the way back.
    Wide score, draw, slope, factor, state, d_state;
    QuantileMap::Pieces piece;
  };
  struct Passing {    // One year of the transitory stream.
    Wide gap, d_gap;  // The value less the traits' part.
    Wide standard, shock, level, d_standard, d_past, d_log_deviation, inverse;
    Wide shares[kMaxNormals];
  };
  // A stream's deviations by year for the cohort at hand, and their derivatives.
  struct Deviations {
    std::vector<float> value, inverse;
    Wides d_value;
  };

  void change_cohort(int cohort, int entry);
  void take_gaps(const Block& b, const Wide* unknown);
  void weigh_evidence(const Block& b, const Guide* guide);
  Wide run_persistent(const Block& b, const Guide* guide, const Wide* unknown);
  Wide run_transitory(const Block& b, const Wide* unknown);
  void back_transitory(const Block& b, Wide* gradient);
  void back_persistent(const Block& b, const Guide* guide, Wide* gradient);
  void back_traits(const Block& b, const Wide* unknown, Wide* gradient);
  void collect_persistent(const Block& b);
  void collect_transitory(const Block& b, const Wide* unknown);
  void collect_traits(const Block& b, const Wide* unknown);

  // By year, with room before the first. Loops copy such pointers, and a block's bounds, since the
  // compiler must assume that any store of a Wide changes them.
  Lasting* lasting() { return lasting_.data() + 1; }
  Passing* passing() { return passing_.data() + kMaxLags; }

  const Blocks* data_;
  const Tables* tables_;
  double* by_table_;
  std::vector<Lasting> lasting_;
  std::vector<Passing> passing_;
  int cohort_, entry_, end_;
  Deviations persistent_deviations_, transitory_deviations_;
  Wide standard_skill_, skill_slope_, d_skill_;
  QuantileMap::Pieces skill_piece_;
  Wide powers_[kMaxFeatures + 1], features_[kMaxFeatures], d_features_[kMaxFeatures];

  Wides sums_;  // For the tables that all cohorts share.
  MixtureDensity::Sums transitory_sums_;
  QuantileMap::Sums skill_sums_, persistent_sums_;
};

}  // namespace earndyn::sieve
