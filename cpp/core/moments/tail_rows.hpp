// The rows in the Pareto tails of imputed top codes, which a bootstrap replicate fits again.
#pragma once

#include "core/moments/layout.hpp"

namespace earndyn {

struct TailRows {
  std::vector<Index> row, person;
  Vector move, share;  // At a weight of one: of the mean excess, and of the uncensored weight.
  Vector draw;         // In units of the mean excess, and zero unless the row is imputed.

  void require_fits(const Layout& layout) const;
  // Moves the imputed values to the tails of people who are counted `frequency` times.
  void refit(const Layout& layout, Doubles survey_weights, const Vector& frequency,
             Vector& log_earnings) const;
};

}  // namespace earndyn
