// The covariance that the sums of second moments would have if earnings were normal.
//
// A person with the products (a, b) and (c, d) adds S[a, c] S[b, d] + S[a, d] S[b, c] to the
// covariance of those two cells' sums, times the square of the person's weight. S is the
// covariance matrix of earnings in the person's cohort.
#pragma once

#include "core/moments/layout.hpp"
#include "core/support/band.hpp"

namespace earndyn {

class NormalTheory {
 public:
  // `slot_cell` gives each pair slot's cell, or -1. `by_slot` holds the model's S by pair slot.
  NormalTheory(const SlotGrid& grid, std::span<const int> slot_cell, Index n_cells,
               const Vector& by_slot);

  // False if the model's covariances are not finite, or all zero.
  bool is_usable() const { return is_usable_; }

  // Sums over the people of a layout on the same grid. `squares` holds each person's squared
  // weight, times how often the person was drawn. It is empty if all of those are one.
  BandMatrix of_sums(const Layout& layout, Doubles values, Doubles squares, Workers& workers) const;

 private:
  struct Pair {
    int cell, later, earlier;  // The waves are positions in the cohort's `waves`.
  };
  struct Cohort {
    std::vector<int> waves;   // Those that are in some cell.
    std::vector<Pair> pairs;  // In order of their cells.
    Matrix covariance;
  };
  void raise_small_eigenvalues();
  static Matrix shared_weight(const Cohort& cohort, const Chunk& people, const Layout& layout,
                              Doubles values, Doubles squares, Workers& workers);
  static void add_cohort(const Cohort& cohort, const Matrix& shared, BandMatrix& sum);

  std::vector<Cohort> cohorts_;
  std::vector<Index> column_end_;
  bool is_usable_;
};

}  // namespace earndyn
