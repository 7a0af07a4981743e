// The covariance that the sums of second moments would have if earnings were normal.
//
// A person with the products (a, b) and (c, d) adds S[a, c] S[b, d] + S[a, d] S[b, c] to the
// covariance of those two cells' sums, times the weights of the two products. S is the covariance
// matrix of earnings in the person's cohort.
#pragma once

#include "core/moments/layout.hpp"
#include "core/support/band.hpp"

namespace earndyn {

// Computes the covariance of the cells' sums under normality, for normal-theory weights. A cell is
// one sample moment, which pools one or more slots.
class NormalTheory {
 public:
  // `slot_cell` gives each pair slot's cell, or -1. `by_slot` holds the model's S by pair slot.
  NormalTheory(const SlotGrid& grid, std::span<const int> slot_cell, Index n_cells,
               const Vector& by_slot);

  // Returns false if the model's covariances are not finite, or are all zero.
  bool is_usable() const { return is_usable_; }

  // Returns the covariance matrix of the cells' sums for the people of a layout on the same grid.
  // `values` says only who is observed. `squares` holds each person's or row's squared weight,
  // times how often the person was drawn, and is empty if all of those are one.
  BandMatrix of_sums(const Layout& layout, Doubles values, Doubles squares, Workers& workers) const;

 private:
  // A pair of waves and the cell to which its product belongs.
  struct Pair {
    int cell, later, earlier;  // The waves are positions in the cohort's `waves`.
  };
  // One cohort's pairs of waves, and its covariance matrix S of earnings.
  struct Cohort {
    std::vector<int> waves;   // Those that are in some cell.
    std::vector<Pair> pairs;  // In order of their cells.
    Matrix covariance;
  };
  // Raises the eigenvalues of each cohort's S to a floor, which is a share of the mean variance.
  void raise_small_eigenvalues();
  // Returns, for every two pairs of waves, the total of `squares` over the people who are observed
  // in both. Only the lower triangle is filled. People who are observed in the same waves are
  // multiplied out once, unless weights are by row.
  static Matrix shared_weight(const Cohort& cohort, const Chunk& people, const Layout& layout,
                              Doubles values, Doubles squares, Workers& workers);
  // Adds one cohort's part of the covariance to `sum`. `shared` is the result of shared_weight.
  static void add_cohort(const Cohort& cohort, const Matrix& shared, BandMatrix& sum);

  std::vector<Cohort> cohorts_;
  std::vector<Index> column_end_;
  bool is_usable_;
};

}  // namespace earndyn
