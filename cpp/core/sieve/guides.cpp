// The normal model that guides persistent shocks. It takes the transitory stream as white noise.
#include <cmath>

#include "core/sieve/density.hpp"

namespace earndyn::sieve {

void Density::reguide(const Block& b, Guide* guide, Wide* unknown, Wide* precision) {
  const Tables& tables = *tables_;
  const Places& at = tables.at;
  const int n_lags = data_->shape.n_lags, first_shock = data_->traits.count;
  const float fisher = float(tables.transitory.information());
  const float* lags = tables.from(at.lags + (b.end - 1) * n_lags);
  float lag_sum = 1, lag_squares = 1;
  for (int j = 0; j < n_lags; ++j) lag_sum += lags[j], lag_squares += lags[j] * lags[j];
  // Slow movements, which the guide is for, meet noise that has added up over a few years.
  const Wide echo = (lag_sum + transitory.rho * (1.f + transitory.rho)).square().max(0.25f);
  const Wide per_deviation = fisher / (echo * transitory.size.square());

  for (int row = 0; row < first_shock; ++row) precision[row] = b.n_seen.min(1.f);
  for (int t = b.first; t < b.end; ++t) {
    const Cell& cell = data_->cell(b, t);
    if (cell.unknown < 0) continue;
    precision[cell.unknown] = (cell.matters - cell.seen) * fisher * lag_squares;
  }
  Wide information = Wide::Zero(), kept = Wide::Zero();
  for (int t = b.entry + data_->n_persistent(b) - 1; t >= b.entry; --t) {
    Guide& g = guide[t - b.entry];
    const float loading = tables[at.persistent.loading + t];
    g.precision.setZero();
    if (t >= b.first) {
      const float inverse = tables[at.transitory.loading + t] * transitory_deviations_.inverse[t];
      g.precision = data_->cell(b, t).seen * per_deviation * (loading * inverse * inverse);
    }
    g.decay = persistent.rho * kept;
    g.information = information = loading * g.precision + persistent.rho * g.decay * information;
    const Wide size = persistent_deviations_.value[t] * lasting()[t].factor;
    kept = (1.f + size.square() * information).inverse();
    g.gain = size * kept;
    precision[first_shock + t - b.entry] = (b.last - float(t - 1)).max(0.f).min(1.f) / kept;
  }
  weigh_evidence(b, guide);
  for (int t = b.entry; t < b.entry + data_->n_persistent(b); ++t) {
    const Guide& g = guide[t - b.entry];
    const Wide expected =
        lasting()[t].evidence - g.information * persistent.rho * lasting()[t - 1].state;
    unknown[first_shock + t - b.entry] = lasting()[t].score - g.gain * expected;
  }
}

}  // namespace earndyn::sieve
