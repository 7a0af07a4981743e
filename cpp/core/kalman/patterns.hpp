// People grouped by cohort and pattern of waves, so that they can share a covariance recursion.
#pragma once

#include "core/moments/layout.hpp"

namespace earndyn {

// The people of a panel, sorted by cohort and by pattern: the set of waves in which they have
// values. A member is a person's position in that order.
class Patterns {
 public:
  // One pattern and its members. Patterns are sorted by their waves, so that neighbours also share
  // the start of the recursion.
  struct Pattern {
    Index begin, end;     // Of its members.
    int n_waves, shared;  // The first `shared` waves are those of the pattern before.
  };

  // Groups the people of a layout. With `weights`, people whose weight is zero are left out.
  Patterns(const Layout& layout, Doubles values, Doubles weights = {});

  const SlotGrid& grid() const { return grid_; }
  Index n_people() const { return n_people_; }
  Index n_rows() const { return n_rows_; }
  // Returns the number of people in patterns, which leaves out those with no values.
  Index n_members() const { return length(person_); }
  // Returns the ranges of patterns, each within one cohort, that threads take as tasks.
  const std::vector<Chunk>& tasks() const { return tasks_; }
  const Pattern& operator[](Index i) const { return patterns_[i]; }

  // Returns a member's position among the layout's people.
  Index person(Index member) const { return person_[member]; }
  // Returns a member's values, one for each wave of their pattern.
  const double* values(Index member) const { return &values_[start_[member]]; }
  // Returns the layout's row that holds a member's value number t.
  Index row(Index member, int t) const { return rows_[start_[member] + t]; }
  // Returns a pattern's waves, counted from the cohort's first.
  std::span<const std::uint8_t> waves(const Pattern& p) const {
    return {&waves_[start_[p.begin]], std::size_t(p.n_waves)};
  }

 private:
  SlotGrid grid_;
  Index n_people_, n_rows_;
  std::vector<Pattern> patterns_;
  std::vector<Chunk> tasks_;
  std::vector<Index> person_, start_, rows_;
  std::vector<std::uint8_t> waves_;
  std::vector<double> values_;
};

}  // namespace earndyn
