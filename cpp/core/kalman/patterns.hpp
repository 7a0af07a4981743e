// People grouped by cohort and pattern of waves, so that they can share a covariance recursion.
#pragma once

#include "core/moments/layout.hpp"

namespace earndyn {

class Patterns {
 public:
  // Sorted by their waves, so that neighbours also share the start of the recursion.
  struct Pattern {
    Index begin, end;     // Of its members.
    int n_waves, shared;  // The first `shared` waves are those of the pattern before.
  };

  // With `weights`, people whose weight is zero are left out.
  Patterns(const Layout& layout, Doubles values, Doubles weights = {});

  const SlotGrid& grid() const { return grid_; }
  Index n_people() const { return n_people_; }
  Index n_members() const { return length(person_); }         // People with no values are left out.
  const std::vector<Chunk>& tasks() const { return tasks_; }  // Ranges of patterns.
  const Pattern& operator[](Index i) const { return patterns_[i]; }

  Index person(Index member) const { return person_[member]; }
  const double* values(Index member) const { return &values_[start_[member]]; }
  // Counted from the cohort's first wave.
  std::span<const std::uint8_t> waves(const Pattern& p) const {
    return {&waves_[start_[p.begin]], std::size_t(p.n_waves)};
  }

 private:
  SlotGrid grid_;
  Index n_people_;
  std::vector<Pattern> patterns_;
  std::vector<Chunk> tasks_;
  std::vector<Index> person_, start_;
  std::vector<std::uint8_t> waves_;
  std::vector<double> values_;
};

}  // namespace earndyn
