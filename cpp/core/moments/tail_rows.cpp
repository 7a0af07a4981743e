// Implements the refit of the Pareto tails for a bootstrap replicate.
#include "core/moments/tail_rows.hpp"

namespace earndyn {
namespace {

// A replicate with less of a tail's weight than this has nobody to fit it to.
constexpr double kLeastShare = 1e-6;

}  // namespace

void TailRows::require_fits(const Layout& layout) const {
  const Index size = length(row);
  require(
      length(person) == size && move.size() == size && share.size() == size && draw.size() == size,
      "the rows in tails differ in number");
  require_within(row, 0, layout.n_rows(), "a row is out of range");
  require_within(person, 0, layout.n_people(), "a person is out of range");
}

void TailRows::refit(const Layout& layout, Doubles survey_weights, const Vector& frequency,
                     Vector& log_earnings) const {
  const Weights weights(survey_weights, layout);
  Vector moves = Vector::Zero(kMaxWaves), shares = Vector::Ones(kMaxWaves);
  for (Index i = 0; i < length(row); ++i) {
    const double more = (frequency[person[i]] - 1) * weights.of(person[i], row[i]);
    moves[layout.wave(row[i])] += more * move[i];
    shares[layout.wave(row[i])] += more * share[i];
  }
  const Vector shifts = (shares.array() > kLeastShare).select(moves.cwiseQuotient(shares), 0.0);
  for (Index i = 0; i < length(row); ++i) {
    log_earnings[row[i]] += shifts[layout.wave(row[i])] * draw[i];
  }
}

}  // namespace earndyn
