#include "scores.hpp"

#include "block.hpp"

namespace earndyn {
namespace {

constexpr int kPeople = 32;
constexpr int kLanes = kPeople / kLane;
constexpr Index kChunk = 128;
constexpr Index kMaxAccumulators = 64;

void require_fits(const ScoreInputs& in) {
  in.layout.require_fits(in.values, in.weights);
  in.projection.require_fits(in.layout);
  if (!in.stage) return;
  in.layout.require_fits(in.stage->residuals, {});
  require(length(in.stage->profile) == in.layout.n_rows(), "each row needs a profile");
  require_within(in.stage->profile, -1, length(in.stage->loadings) / in.projection.n_columns,
                 "a profile has no loadings");
}

// The scores of one chunk of people, a column each.
class ChunkScores {
 public:
  explicit ChunkScores(const ScoreInputs& in)
      : in_(in), across_(kPeople, in.projection.n_columns) {}

  void compute(Chunk rest) {
    Block<kPeople> block(in_.layout.grid().width(rest.cohort));
    people.clear();
    scores_.resize(in_.projection.n_columns, kChunk);
    while (rest.begin < rest.end) {
      block.fill(in_.layout, in_.values, in_.weights, rest);
      block.expand_masks();
      project(block, rest.cohort);
      scores_.middleCols(length(people), block.size) = across_.topRows(block.size).transpose();
      for (int p = 0; p < block.size; ++p) {
        auto score = scores_.col(length(people));
        if (in_.stage) add_stage(block.person[p], score.data());
        if (!in_.weights.empty()) score *= block.weight[p];
        people.push_back(block.person[p]);
      }
    }
  }

  auto scores() const { return scores_.leftCols(length(people)); }
  std::vector<Index> people;

 private:
  void project(const Block<kPeople>& block, Index cohort) {
    const SlotGrid& grid = in_.layout.grid();
    const int* cells = in_.projection.slot_cell.data();
    across_.setZero();
    alignas(64) double product[kPeople], seen[kPeople], ones[kPeople];
    std::fill_n(ones, kPeople, 1.0);
    for (int j = block.first; j < block.end; ++j) {
      for (int k = block.first; k <= j; ++k) {
        const std::uint64_t both = block.mask(j)[0] & block.mask(k)[0];
        if (both == 0) continue;
        for (int p = 0; p < kPeople; p += kLane) {
          lane_at(product + p) = load(block.values(j) + p) * load(block.values(k) + p);
          lane_at(seen + p) = load(block.seen(j) + p) * load(block.seen(k) + p);
        }
        add_cell(cells[grid.pairs(cohort) + SlotGrid::pair_offset(j, k)], product, seen, ones,
                 ones);
        for (int i = j; in_.projection.order == 3 && i < block.end; ++i) {
          if ((both & block.mask(i)[0]) == 0) continue;
          add_cell(cells[grid.triples(cohort) + SlotGrid::triple_offset(i, j, k)], product, seen,
                   block.values(i), block.seen(i));
        }
      }
    }
  }

  void add_cell(int cell, const double* product, const double* seen, const double* third,
                const double* third_seen) {
    if (cell < 0) return;
    const Projection& rows = in_.projection;
    const double centre = rows.centre[cell];
    Lane g[kLanes];
    for (int l = 0, p = 0; l < kLanes; ++l, p += kLane) {
      g[l] = load(product + p) * load(third + p) - centre * load(seen + p) * load(third_seen + p);
    }
    double* const across = across_.data();
    const int* const column = rows.column.data();
    const double* const value = rows.value.data();
    for (Index e = rows.row_start[cell], end = rows.row_start[cell + 1]; e < end; ++e) {
      double* target = across + Index{column[e]} * kPeople;
      const double factor = value[e];
      for (int l = 0; l < kLanes; ++l) lane_at(target + l * kLane) += factor * g[l];
    }
  }

  void add_stage(Index person, double* score) const {
    const Index size = in_.projection.n_columns;
    for (Index row = in_.layout.first_row(person); row < in_.layout.end_row(person); ++row) {
      const double residual = in_.stage->residuals[row];
      const int profile = in_.stage->profile[row];
      if (profile < 0 || residual != residual) continue;
      Eigen::Map<Vector>(score, size) +=
          residual * Eigen::Map<const Vector>(&in_.stage->loadings[profile * size], size);
    }
  }

  const ScoreInputs& in_;
  Matrix across_, scores_;
};

// Each accumulator takes a fixed share of the chunks, whatever the number of threads.
Matrix accumulate(const ScoreInputs& in, Index n_columns, Workers& workers,
                  void (*add)(const ChunkScores&, Matrix&)) {
  require_fits(in);
  const Index n_rows = in.projection.n_columns;
  require(n_rows * n_columns <= kMaxDoubles, "the covariance matrix would be too large");
  const std::vector<Chunk> chunks = in.layout.chunks(kChunk);
  const Index affordable = std::min(kMaxDoubles / 8 / (n_rows * n_columns), kMaxAccumulators);
  std::vector<Matrix> parts(std::max<Index>(1, std::min(affordable, length(chunks) / 16)));
  workers.for_each(length(parts), [&](Index part) {
    ChunkScores scores(in);
    parts[part].setZero(n_rows, n_columns);
    for (Index i = part; i < length(chunks); i += length(parts)) {
      workers.check();
      scores.compute(chunks[i]);
      if (!scores.people.empty()) add(scores, parts[part]);
    }
  });
  for (Index part = 1; part < length(parts); ++part) parts[0] += parts[part];
  return std::move(parts[0]);
}

}  // namespace

Projection::Projection(int order_, std::vector<int> slot_cell_, Vector centre_, Index n_columns_,
                       std::vector<Index> row_start_, std::vector<int> column_,
                       std::vector<double> value_)
    : order(order_),
      slot_cell(std::move(slot_cell_)),
      centre(std::move(centre_)),
      n_columns(n_columns_),
      row_start(std::move(row_start_)),
      column(std::move(column_)),
      value(std::move(value_)) {
  require(n_columns >= 1 && n_columns <= kMaxDoubles / kChunk, "n_columns is out of range");
  require_within(slot_cell, -1, centre.size(), "a slot points to no cell");
  require(length(row_start) == centre.size() + 1, "each cell needs a row");
  require(column.size() == value.size(), "each entry needs a column and a value");
  require_ranges(row_start, length(column), "row_start must cut the entries into rows");
  require_within(column, 0, n_columns, "a column is out of range");
}

void Projection::require_fits(const Layout& layout) const {
  require(length(slot_cell) == layout.grid().n_slots(order), "each slot needs a cell or -1");
}

Matrix score_outer(const ScoreInputs& in, Workers& workers) {
  Matrix sum = accumulate(in, in.projection.n_columns, workers, [](const auto& chunk, auto& to) {
    to.template selfadjointView<Eigen::Lower>().rankUpdate(chunk.scores());
  });
  sum.triangularView<Eigen::StrictlyUpper>() = sum.transpose();
  return sum;
}

Vector score_squares(const ScoreInputs& in, Workers& workers) {
  return accumulate(in, 1, workers, [](const auto& chunk, auto& to) {
    for (Index p = 0; p < length(chunk.people); ++p) to += chunk.scores().col(p).cwiseAbs2();
  });
}

RowMatrix score_totals(const ScoreInputs& in, std::span<const int> unit, Index n_units,
                       Workers& workers) {
  require_fits(in);
  require(length(unit) == in.layout.n_people(), "each person needs a unit");
  require_within(unit, 0, n_units, "a unit is out of range");
  const Index n_columns = in.projection.n_columns;
  require(n_units >= 0 && n_units <= kMaxDoubles / n_columns, "too many units to hold scores for");
  RowMatrix totals = RowMatrix::Zero(n_units, n_columns);
  const std::vector<Chunk> chunks = in.layout.chunks(kChunk);
  const Index round = std::clamp<Index>(kMaxDoubles / 64 / (kChunk * n_columns), 1, 64);
  std::vector<ChunkScores> parts(std::min(round, length(chunks)), ChunkScores(in));
  for (Index done = 0; done < length(chunks); done += round) {
    const Index count = std::min(round, length(chunks) - done);
    workers.for_each(count, [&](Index i) { parts[i].compute(chunks[done + i]); });
    for (Index i = 0; i < count; ++i) {
      for (Index p = 0; p < length(parts[i].people); ++p) {
        totals.row(unit[parts[i].people[p]]) += parts[i].scores().col(p).transpose();
      }
    }
  }
  return totals;
}

}  // namespace earndyn
