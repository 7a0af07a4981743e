// Each person's moment contributions, projected onto a few columns as they are formed, so that the
// people-by-cells matrix is never stored. With a suitable projection these are influence functions.
#pragma once

#include "core/contributions/projection.hpp"
#include "core/support/workers.hpp"

namespace earndyn {

// What a row adds to its person's contribution through the first stage or a trim: its factor times
// its bundle's loadings.
struct RowTerm {
  Doubles factors;          // By row; empty for ones.
  std::vector<int> bundle;  // By row; -1 for none.
  Doubles loadings;         // Bundles by columns, row-major.
};

// A panel, and the projection and row terms that define its people's contributions.
struct ContributionInputs {
  const Layout& layout;
  Doubles values, weights;
  const Projection& projection;
  std::span<const RowTerm> terms = {};
};

// Sets a column of `contributions` for each of the people, to the sum of their rows' terms. Weights
// by row are included, and a weight by person is not.
void write_row_terms(const ContributionInputs& inputs, std::span<const Index> people,
                     Matrix& contributions);

// Returns the sum over people of the outer product of weight * contribution with itself.
Matrix contribution_outer(const ContributionInputs& inputs, Workers& workers);

// Returns only the diagonal of contribution_outer.
Vector contribution_squares(const ContributionInputs& inputs, Workers& workers);

// Returns weight * contribution summed within each unit (a person or a cluster): units by columns.
RowMatrix contribution_totals(const ContributionInputs& inputs, std::span<const int> unit,
                              Index n_units, Workers& workers);

// Returns the derivative of the total contribution in a common shift of all the values of a
// bundle: bundles by columns. The rows of a bundle must share a cohort and a wave.
RowMatrix contribution_gradients(const ContributionInputs& inputs, std::span<const int> bundle,
                                 Index n_bundles, Workers& workers);

}  // namespace earndyn
