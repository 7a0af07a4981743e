// Bootstrap replicates as frequency weights: no data is copied and Python is never called.
#pragma once

#include <memory>

#include "core/fitting/least_squares.hpp"
#include "core/moments/moment_sums.hpp"
#include "core/moments/steps.hpp"
#include "core/moments/tail_rows.hpp"

namespace earndyn {

// How often each unit (a person or a cluster) is drawn in a replicate. The multinomial draw
// takes as many units as there are. The Poisson draw hangs on each unit's key alone, so files
// of a register can be drawn apart.
Vector draw_frequencies(std::uint64_t seed, std::uint64_t replicate,
                        std::span<const std::uint64_t> keys, bool poisson);

enum class Weighting : int { kCount = 0, kGiven = 1, kDiagonal = 2, kOptimal = 3 };

struct ReplicateData {
  std::shared_ptr<const Layout> layout;
  Vector log_earnings, survey_weights;
  TailRows tails;
  std::vector<std::shared_ptr<const Step>> steps;
  std::vector<int> earlier;  // Empty for levels.
  std::vector<int> unit;     // By person.
  std::vector<std::uint64_t> keys;
  bool clustered = false, poisson = false;
};

struct ReplicateCells {
  int order = 2;
  std::vector<int> entry_slot;    // An entry is one cohort's part in a cell.
  std::vector<Index> cell_start;  // Cuts the entries into cells.
  double min_count = 1;
};

struct ReplicateFit {
  std::shared_ptr<const Tape> tape;
  Weighting weighting = Weighting::kCount;
  Distance given;  // Only its weights are used.
  Bounds bounds;
  RowMatrix starts;         // The lowest minimum reached from these is kept.
  std::vector<int> needed;  // Parameters that some cell must still depend on.
  StopRule rule{1e-10, 500};
};

class Replicator {
 public:
  Replicator(ReplicateData data, ReplicateCells cells, ReplicateFit fit);
  Solution run(std::uint64_t seed, std::uint64_t replicate, Workers& workers) const;

 private:
  struct Sample {
    Vector frequency, weights, values;  // By person, person and row.
    Vector unit_frequency, cell_weights, shares, moments;
  };
  Sample resample(std::uint64_t seed, std::uint64_t replicate) const;
  void find_moments(Sample& sample, Workers& workers) const;
  Vector cell_totals(const Vector& by_slot) const;
  Matrix moment_covariance(const Sample& sample, bool diagonal, Workers& workers) const;
  bool find_weights(const Sample& sample, Distance& distance, Workers& workers) const;

  ReplicateData data_;
  ReplicateCells cells_;
  ReplicateFit fit_;
};

}  // namespace earndyn
