// Per-person g-vectors, projected as they are formed: the people-by-cells matrix is never stored.
#pragma once

#include "core/scores/projection.hpp"
#include "core/support/workers.hpp"

namespace earndyn {

// What a row adds to its person's score through the first stage or a trim: its factor times its
// stratum's loadings.
struct RowTerm {
  Doubles factors;           // By row; empty for ones.
  std::vector<int> stratum;  // By row; -1 for none.
  Doubles loadings;          // Strata by columns, row-major.
};

struct ScoreInputs {
  const Layout& layout;
  Doubles values, weights;
  const Projection& projection;
  std::span<const RowTerm> terms = {};
};

// Sets a column of `scores` for each of the people, to the sum of their rows' terms.
void write_row_terms(const ScoreInputs& inputs, std::span<const Index> people, Matrix& scores);

// The sum over people of the outer product of weight * score.
Matrix score_outer(const ScoreInputs& inputs, Workers& workers);

// The diagonal of score_outer alone.
Vector score_squares(const ScoreInputs& inputs, Workers& workers);

// Weight * score, summed within each unit (a person or a cluster): units by columns.
RowMatrix score_totals(const ScoreInputs& inputs, std::span<const int> unit, Index n_units,
                       Workers& workers);

// How the total score moves when all the rows of a stratum move by one: strata by columns.
// The rows of a stratum must share a cohort and a wave.
RowMatrix score_gradients(const ScoreInputs& inputs, std::span<const int> stratum, Index n_strata,
                          Workers& workers);

}  // namespace earndyn
