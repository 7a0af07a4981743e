// The density's gradient in the tables, summed over blocks.
#include "core/sieve/density.hpp"

namespace earndyn::sieve {

void Density::start(const Blocks& data, const Tables& tables, double* by_table) {
  const int n_years = data.shape.n_years;
  data_ = &data, tables_ = &tables, by_table_ = by_table;
  lasting_.resize(n_years + 1), passing_.resize(n_years + kMaxLags);
  for (Deviations* d : {&persistent_deviations_, &transitory_deviations_}) {
    d->value.resize(n_years), d->inverse.resize(n_years), d->d_value.resize(n_years);
  }
  cohort_ = -1, entry_ = end_ = 0;
  sums_.resize(data.at.skill_scale);
  for (Wide& sum : sums_) sum.setZero();
  for (Wide& sum : transitory_sums_) sum.setZero();
  skill_sums_ = persistent_sums_ = {};
  std::fill_n(by_table, data.at.n_sums, 0.0);
}

void Density::change_cohort(int cohort, int entry) {
  const Tables& tables = *tables_;
  const auto change = [&](const Places::Stream& at, Deviations& d) {
    for (int t = entry_; t < end_; ++t) {
      const int by_year = at.by_year + t, by_experience = at.by_experience + t - entry_;
      const double sum = d.d_value[t].sum();
      by_table_[by_year] += tables[by_experience] * sum;
      by_table_[by_experience] += tables[by_year] * sum;
    }
    for (int t = entry; t < data_->shape.n_years; ++t) {
      d.value[t] = tables[at.by_year + t] * tables[at.by_experience + t - entry];
      d.inverse[t] = 1 / d.value[t];
      d.d_value[t].setZero();
    }
  };
  change(tables.at.persistent, persistent_deviations_);
  change(tables.at.transitory, transitory_deviations_);
  cohort_ = cohort, entry_ = end_ = entry;
}

void Density::collect(const Block& b, const Wide* unknown) {
  collect_persistent(b);
  collect_transitory(b, unknown);
  collect_traits(b, unknown);
}

void Density::collect_persistent(const Block& b) {
  const int degree = data_->shape.risk_degree, entry = b.entry,
            end = entry + data_->n_persistent(b);
  const float* deviation = persistent_deviations_.value.data();
  Wide *d_deviation = persistent_deviations_.d_value.data(),
       *d_risk = sums_.data() + tables_->at.risk;
  Lasting* year = lasting();
  for (int t = entry; t < end; ++t) {
    Lasting& y = year[t];
    const Wide d_shock = y.d_state * y.factor;
    d_deviation[t] += d_shock * y.draw;
    for (int d = 0; d < degree; ++d) {
      d_risk[t * degree + d] +=
          deviation[t] * persistent.size * y.d_state * y.draw * powers_[d + 1];
    }
    y.d_state = deviation[t] * d_shock;  // Now in the standard draw.
  }
  for (int t = entry; t < end; ++t) {
    QuantileMap::add(year[t].piece, year[t].score, year[t].d_state, persistent_sums_);
  }
}

void Density::collect_transitory(const Block& b, const Wide* unknown) {
  const Shape& shape = data_->shape;
  const Tables& tables = *tables_;
  const Places& at = tables.at;
  const int n_features = shape.n_features(), n_lags = shape.n_lags, n_traits = shape.n_traits;
  const int first = b.first, end = b.end;
  const Cell* cells = &data_->cell(b, first);
  const Passing* year = passing();
  for (int k = 0; k < tables.transitory.size(); ++k) {
    Wide count = Wide::Zero(), once = Wide::Zero(), twice = Wide::Zero();
    for (int t = first; t < end; ++t) {
      const Wide share = year[t].shares[k] * cells[t - first].matters;
      const Wide distance = tables.transitory.distance(year[t].standard, k);
      count += share, once += share * distance, twice += share * distance * distance;
    }
    Wide* sums = &transitory_sums_[3 * k];
    sums[0] += count, sums[1] += once, sums[2] += twice;
  }
  const float* inverse = transitory_deviations_.inverse.data();
  Wide* d_deviation = transitory_deviations_.d_value.data();
  Wide *d_lags = sums_.data() + at.lags, *d_prices = sums_.data() + at.prices;
  for (int t = first; t < end; ++t) {
    const Passing& y = year[t];
    d_deviation[t] += y.d_log_deviation * inverse[t];
    for (int j = 1; j <= n_lags; ++j) d_lags[t * n_lags + j - 1] += y.d_past * year[t - j].shock;
    for (int d = 0; d < n_features; ++d) d_prices[t * n_features + d] -= y.d_gap * features_[d];
  }
  for (int t = first; t < end && shape.has_loadings; ++t) {
    const Wide d_target = year[t].d_standard * year[t].inverse, state = lasting()[t].state;
    sums_[at.transitory.loading + t] +=
        d_target * (year[t].gap - tables[at.persistent.loading + t] * state);
    sums_[at.persistent.loading + t] -= d_target * state * tables[at.transitory.loading + t];
  }
  double* d_responses = by_table_ + at.responses + b.cohort * shape.n_waves * n_traits;
  for (int j = 0; j < n_traits; ++j) {
    for (int t = first; t < end; ++t) {
      d_responses[std::max(cells[t - first].wave, 0) * n_traits + j] -=
          (year[t].d_gap * unknown[data_->traits.normals + j]).sum();
    }
  }
}

void Density::collect_traits(const Block& b, const Wide* unknown) {
  const TraitRows& rows = data_->traits;
  const Tables& tables = *tables_;
  const Places& at = tables.at;
  const int n_features = data_->shape.n_features();
  if (rows.skill >= 0) {
    by_table_[at.skill_scale + b.cohort] += (d_skill_ * standard_skill_).sum();
    QuantileMap::add(skill_piece_, unknown[rows.skill],
                     d_skill_ * tables[at.skill_scale + b.cohort], skill_sums_);
  }
  for (int d = 0; d < n_features; ++d) {
    by_table_[at.feature_means + b.cohort * n_features + d] -= d_features_[d].sum();
  }
  const auto add_personal = [&](const Places::Stream& stream, const TraitRows::Stream& row,
                                const Personal& own) {
    sums_[stream.rho] += own.d_rho;
    if (row.rho >= 0) sums_[stream.rho_spread] += own.d_rho * unknown[row.rho];
    if (row.variance < 0) return;
    sums_[stream.variance_spread] +=
        0.5f * own.d_log_size * (unknown[row.variance] - tables[stream.variance_spread]);
  };
  add_personal(at.persistent, rows.persistent, persistent);
  add_personal(at.transitory, rows.transitory, transitory);
}

void Density::finish() {
  const Places& at = data_->at;
  change_cohort(-1, data_->shape.n_years);
  for (Index i = 0; i < length(sums_); ++i) by_table_[i] += sums_[i].sum();
  tables_->transitory.add_gradient(transitory_sums_, by_table_ + at.transitory.mixture);
  for (int i = 0; i < 2 * QuantileMap::kPieces; ++i) {
    by_table_[at.skill_sums + i] = skill_sums_[i / 2][i % 2];
    by_table_[at.persistent_sums + i] = persistent_sums_[i / 2][i % 2];
  }
}

}  // namespace earndyn::sieve
