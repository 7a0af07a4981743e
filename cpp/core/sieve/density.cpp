#include "core/sieve/density.hpp"

namespace earndyn::sieve {
namespace {

void read_personal(const Tables& tables, const Places::Stream& at, const TraitRows::Stream& rows,
                   const Wide* unknown, Density::Personal& own) {
  const float spread = tables[at.variance_spread];
  own.size.setOnes(), own.rho.setConstant(tables[at.rho]);
  if (rows.variance >= 0) own.size = (spread / 2 * (unknown[rows.variance] - spread / 2)).exp();
  if (rows.rho >= 0) own.rho = (own.rho + tables[at.rho_spread] * unknown[rows.rho]).tanh();
  own.d_log_size.setZero(), own.d_rho.setZero();
}

}  // namespace

Wide Density::evaluate(const Block& b, const Guide* guide, const Wide* unknown, Wide* gradient) {
  if (b.cohort != cohort_) change_cohort(b.cohort, b.entry);
  end_ = std::max(end_, b.end);
  Wide total = read_traits(b, unknown);
  take_gaps(b, unknown);
  total += run_persistent(b, guide, unknown + data_->traits.count);
  total += run_transitory(b, unknown);
  back_transitory(b, gradient);
  back_persistent(b, guide, gradient + data_->traits.count);
  back_traits(b, unknown, gradient);
  return total;
}

Wide Density::read_traits(const Block& b, const Wide* unknown) {
  const Shape& shape = data_->shape;
  const TraitRows& rows = data_->traits;
  const Tables& tables = *tables_;
  read_personal(tables, tables.at.persistent, rows.persistent, unknown, persistent);
  read_personal(tables, tables.at.transitory, rows.transitory, unknown, transitory);
  standard_skill_.setZero();
  if (rows.skill >= 0) {
    tables.skill.evaluate(unknown[rows.skill], skill_piece_, standard_skill_, skill_slope_);
  }
  skill = standard_skill_ * tables[tables.at.skill_scale + b.cohort];
  powers_[0].setOnes();
  for (int d = 0; d < std::max(shape.degree, shape.risk_degree); ++d) {
    powers_[d + 1] = powers_[d] * skill;
  }
  const float* means = tables.from(tables.at.feature_means + b.cohort * shape.n_features());
  for (int d = 0; d < shape.degree; ++d) features_[d] = powers_[d + 1] - means[d];
  for (int d = shape.degree; d < shape.n_features(); ++d) {
    features_[d] = (skill - shape.knots[d - shape.degree]).max(0.f).square() - means[d];
  }
  Wide total = Wide::Zero();
  for (int row = 0; row < rows.count; ++row) total -= 0.5f * unknown[row].square();
  if (rows.transitory.variance >= 0) total -= b.n_seen * transitory.size.log();
  return total;
}

void Density::take_gaps(const Block& b, const Wide* unknown) {
  const Shape& shape = data_->shape;
  const int n_features = shape.n_features(), n_traits = shape.n_traits, end = b.end;
  const float* prices = tables_->from(tables_->at.prices);
  const float* responses = tables_->responses(b.cohort);
  const Wide* traits = unknown + std::max(data_->traits.normals, 0);
  const Cell* cell = &data_->cell(b, b.first);
  Passing* year = passing();
  for (int t = b.first; t < end; ++t, ++cell) {
    Wide gap = Wide::Zero();
    if (const int wave = cell->wave; wave >= 0) {
      gap = cell->value;
      for (int d = 0; d < n_features; ++d) gap -= prices[t * n_features + d] * features_[d];
      for (int j = 0; j < n_traits; ++j) gap -= responses[wave * n_traits + j] * traits[j];
    }
    year[t].gap = gap;
  }
}

void Density::weigh_evidence(const Block& b, const Guide* guide) {
  const int entry = b.entry, first = b.first;
  Lasting* year = lasting();
  const Passing* seen = passing();
  Wide evidence = Wide::Zero();
  for (int t = entry + data_->n_persistent(b) - 1; t >= entry; --t) {
    evidence *= guide[t - entry].decay;
    if (t >= first) evidence += guide[t - entry].precision * seen[t].gap;
    year[t].evidence = evidence;
  }
}

Wide Density::run_persistent(const Block& b, const Guide* guide, const Wide* unknown) {
  const int degree = data_->shape.risk_degree, entry = b.entry, end = b.end, n_rows = b.n_rows;
  const float* risk = tables_->from(tables_->at.risk);
  const float* deviation = persistent_deviations_.value.data();
  const QuantileMap& map = tables_->persistent;
  const Wide rho = persistent.rho, size = persistent.size;
  Lasting* year = lasting();
  Wide squares = Wide::Zero(), state = Wide::Zero();
  if (data_->n_persistent(b) == 0) {
    for (int t = b.first; t < end; ++t) year[t].state = state;
    return squares;
  }
  weigh_evidence(b, guide);
  year[entry - 1].state = state;
  for (int t = entry; t < end; ++t, ++guide, ++unknown) {
    Lasting& y = year[t];
    // This loop waits on its own results, so it has time to spare for the next block.
    fetch(guide, (end - entry) * sizeof(Guide));
    fetch(guide, (end - entry) * sizeof(Guide) + 64);
    fetch(unknown, n_rows * sizeof(Wide));
    Wide factor = Wide::Ones(), draw, slope;
    for (int d = 0; d < degree; ++d) factor += risk[t * degree + d] * powers_[d + 1];
    factor *= size;
    const Wide pull = guide->gain * guide->information * rho;
    const Wide score = (*unknown + guide->gain * y.evidence) - pull * state;
    map.evaluate(score, y.piece, draw, slope);
    state = rho * state + (deviation[t] * factor) * draw;
    squares += score.square();
    y.score = score, y.draw = draw, y.slope = slope, y.factor = factor, y.state = state;
  }
  return -0.5f * squares;
}

Wide Density::run_transitory(const Block& b, const Wide* unknown) {
  constexpr int kYearsALog = 32;  // So many totals can be multiplied without overflow.
  const Tables& tables = *tables_;
  const int n_lags = data_->shape.n_lags, first = b.first, end = b.end;
  const float *lags = tables.from(tables.at.lags),
              *loading = tables.from(tables.at.persistent.loading);
  const float* unloading = tables.from(tables.at.transitory.loading);
  const float *deviation = transitory_deviations_.value.data(),
              *inverse = transitory_deviations_.inverse.data();
  const Wide rho = transitory.rho, size = transitory.size, inverse_size = size.inverse();
  const Cell* cells = &data_->cell(b, first);
  const Lasting* lasts = lasting();
  Passing* year = passing();
  Wide level = Wide::Zero();
  for (int j = 1; j <= n_lags; ++j) year[first - j].shock = level;
  year[first - 1].level = level;
  for (int t = first; t < end; ++t) {
    Passing& y = year[t];
    const Cell& cell = cells[t - first];
    Wide past = Wide::Zero();
    for (int j = n_lags; j >= 1; --j) past += lags[t * n_lags + j - 1] * year[t - j].shock;
    past += rho * level;
    const Wide target = (y.gap - loading[t] * lasts[t].state) * unloading[t];
    const Wide seen_inverse = cell.seen * inverse_size * inverse[t];
    Wide standard = (target - past) * seen_inverse;
    if (cell.unknown >= 0) standard += unknown[cell.unknown];
    const Wide shock = standard * (deviation[t] * size);
    level = past + shock;
    y.inverse = seen_inverse, y.standard = standard, y.shock = shock, y.level = level;
  }
  Wide bits = Wide::Zero(), logs = Wide::Zero();
  tables.transitory.with_size([&](auto n_normals) {
    Wide product = Wide::Ones(), sum = Wide::Zero(), top, total, slope;
    for (int t = first; t < end; ++t) {
      const Cell& cell = cells[t - first];
      fetch(&cell, (end - first) * sizeof(Cell));
      fetch(&cell, (end - first) * sizeof(Cell) + 64);
      tables.transitory.evaluate<n_normals()>(year[t].standard, year[t].shares, top, total, slope);
      year[t].d_standard = slope * cell.matters;
      sum += cell.matters * top;
      product *= 1.f + cell.matters * (total - 1.f);
      if ((t - first + 1) % kYearsALog == 0) logs += product.log(), product.setOnes();
    }
    bits = sum, logs += product.log();
  });
  return logs + std::numbers::ln2_v<float> * bits;
}

void Density::back_transitory(const Block& b, Wide* gradient) {
  const int n_lags = data_->shape.n_lags, first = b.first, end = b.end;
  const float* lags = tables_->from(tables_->at.lags);
  const float* unloading = tables_->from(tables_->at.transitory.loading);
  const float* deviation = transitory_deviations_.value.data();
  const Wide rho = transitory.rho, size = transitory.size;
  const Cell* cells = &data_->cell(b, first);
  Passing* year = passing();
  Wide d_past = Wide::Zero(), d_log_size = -b.n_seen, d_rho = Wide::Zero();
  for (int t = end - 1; t >= first; --t) {
    Passing& y = year[t];
    const Cell& cell = cells[t - first];
    const Wide d_level = rho * d_past;
    Wide d_shock = Wide::Zero();
    for (int j = std::min(n_lags, end - 1 - t); j >= 1; --j) {
      d_shock += lags[(t + j) * n_lags + j - 1] * year[t + j].d_past;
    }
    const Wide through_shock = (d_shock + d_level) * (deviation[t] * size);
    const Wide d_standard = y.d_standard + through_shock, d_target = d_standard * y.inverse;
    const Wide d_log_deviation = y.standard * (through_shock - cell.seen * d_standard);
    d_past = d_level - d_target;
    d_log_size += d_log_deviation;
    d_rho += d_past * year[t - 1].level;
    if (cell.unknown >= 0) gradient[cell.unknown] = d_standard;
    y.d_standard = d_standard, y.d_log_deviation = d_log_deviation, y.d_past = d_past;
    y.d_gap = d_target * unloading[t];
  }
  transitory.d_log_size = d_log_size, transitory.d_rho = d_rho;
}

void Density::back_persistent(const Block& b, const Guide* guide, Wide* gradient) {
  const int degree = data_->shape.risk_degree, entry = b.entry, first = b.first, end = b.end;
  const float* risk = tables_->from(tables_->at.risk);
  const float* loading = tables_->from(tables_->at.persistent.loading);
  const float* deviation = persistent_deviations_.value.data();
  const Wide rho = persistent.rho;
  Lasting* year = lasting();
  Passing* seen = passing();
  d_skill_.setZero();
  if (data_->n_persistent(b) == 0) return;
  Wide d_state = Wide::Zero(), d_log_size = Wide::Zero(), d_rho = Wide::Zero();
  for (int t = end - 1; t >= entry; --t) {
    Lasting& y = year[t];
    const Guide& g = guide[t - entry];
    if (t >= first) d_state -= loading[t] * seen[t].d_gap;
    const Wide size = deviation[t] * y.factor, d_score = (size * y.slope) * d_state - y.score;
    d_log_size += size * y.draw * d_state;
    for (int d = 0; d < degree; ++d) {
      const float slope = deviation[t] * float(d + 1) * risk[t * degree + d];
      d_skill_ += slope * powers_[d] * persistent.size * y.draw * d_state;
    }
    y.d_state = d_state, y.evidence = g.gain * d_score, gradient[t - entry] = d_score;
    d_state -= (g.gain * g.information) * d_score;
    d_rho += d_state * year[t - 1].state;
    d_state *= rho;
  }
  persistent.d_log_size = d_log_size, persistent.d_rho = d_rho;
  Wide d_evidence = Wide::Zero();
  for (int t = entry; t < end; ++t, ++guide) {
    d_evidence += year[t].evidence;
    if (t >= first) seen[t].d_gap += guide->precision * d_evidence;
    d_evidence *= guide->decay;
  }
}

void Density::back_traits(const Block& b, const Wide* unknown, Wide* gradient) {
  const Shape& shape = data_->shape;
  const TraitRows& rows = data_->traits;
  const Tables& tables = *tables_;
  const int n_features = shape.n_features(), n_traits = shape.n_traits, first = b.first,
            end = b.end;
  const float *prices = tables.from(tables.at.prices), *responses = tables.responses(b.cohort);
  const Cell* cells = &data_->cell(b, first);
  const Passing* year = passing();
  for (int row = 0; row < rows.count; ++row) gradient[row] = -unknown[row];
  for (int d = 0; d < n_features; ++d) {
    Wide sum = Wide::Zero();
    for (int t = first; t < end; ++t) sum -= prices[t * n_features + d] * year[t].d_gap;
    d_features_[d] = sum;
  }
  for (int j = 0; j < n_traits; ++j) {
    Wide sum = Wide::Zero();
    for (int t = first; t < end; ++t) {
      sum -= responses[std::max(cells[t - first].wave, 0) * n_traits + j] * year[t].d_gap;
    }
    gradient[rows.normals + j] += sum;
  }
  for (int d = 0; d < shape.degree; ++d) d_skill_ += float(d + 1) * powers_[d] * d_features_[d];
  for (int d = shape.degree; d < n_features; ++d) {
    d_skill_ += 2.f * (skill - shape.knots[d - shape.degree]).max(0.f) * d_features_[d];
  }
  if (rows.skill >= 0) {
    gradient[rows.skill] += d_skill_ * skill_slope_ * tables[tables.at.skill_scale + b.cohort];
  }
  const auto back = [&](const Places::Stream& at, const TraitRows::Stream& row, Personal& own) {
    if (row.variance >= 0)
      gradient[row.variance] += tables[at.variance_spread] / 2 * own.d_log_size;
    if (row.rho < 0) return;
    own.d_rho *= 1.f - own.rho.square();  // Now in the inverse tanh, as the table has it.
    gradient[row.rho] += tables[at.rho_spread] * own.d_rho;
  };
  back(tables.at.persistent, rows.persistent, persistent);
  back(tables.at.transitory, rows.transitory, transitory);
}

}  // namespace earndyn::sieve
