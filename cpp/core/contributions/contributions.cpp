// Implements the sums of moment contributions, working through the people in small chunks.
#include "core/contributions/contributions.hpp"

#include <bit>
#include <utility>

#include "core/moments/block.hpp"
#include "core/support/dense.hpp"

namespace earndyn {
namespace {

constexpr int kWides = 8;  // A block's sums for one column stay in so many registers.
constexpr int kPeople = kWides * kWide;
static_assert(kPeople <= 64, "a block's mask must be one word");
constexpr Index kChunk = 128;
constexpr Index kMaxAccumulators = 64;

// Throws unless the values, weights, projection and row terms all match the layout.
void require_fits(const ContributionInputs& in) {
  in.layout.require_fits(in.values, in.weights);
  in.projection.require_fits(in.layout);
  for (const RowTerm& term : in.terms) {
    if (!term.factors.empty()) in.layout.require_fits(term.factors, {});
    require(length(term.bundle) == in.layout.n_rows(), "each row needs a bundle");
    require_within(term.bundle, -1, length(term.loadings) / in.projection.n_columns,
                   "a bundle has no loadings");
  }
}

// The weighted contributions of one chunk of people, a column each. Without row terms, only the
// rows for the parameters that these people's cells depend on are kept.
class ChunkContributions {
 public:
  explicit ChunkContributions(const ContributionInputs& in) : in_(in) {}

  // Fills `people`, `parameters` and `contributions` for a chunk.
  void compute(Chunk rest) {
    const Index n_columns = in_.projection.n_columns;
    const Weights weights(in_.weights, in_.layout);
    Block<kPeople> block(in_.layout.grid().width(rest.cohort));
    across_.resize(kPeople, n_columns * (kChunk / kPeople));
    reached_.assign(n_columns * (kChunk / kPeople), false);
    people.clear();
    for (Index offset = 0; rest.begin < rest.end; offset += n_columns) {
      block.fill(in_.layout, in_.values, weights, rest);
      block.expand_masks();
      offset_ = offset;
      project(block, rest.cohort);
      people.insert(people.end(), block.person.begin(), block.person.begin() + block.size);
    }
    gather();
    for (Index p = 0; !in_.weights.empty() && p < length(people); ++p)
      contributions.col(p) *= weights.of_person(people[p]);
  }

  std::vector<Index> people;
  std::vector<int> parameters;
  Matrix contributions;

 private:
  // Adds the projected contributions of one block of people to `across_`. Cells are met in the
  // order of their table, so that a pack fills before it is projected.
  void project(const Block<kPeople>& block, Index cohort) {
    const SlotGrid& grid = in_.layout.grid();
    const int* cells = in_.projection.slot_cell.data();
    alignas(64) double product[kPeople], seen[kPeople];
    for (int i = block.first; i < block.end; ++i) {
      for (int j = i; j >= block.first; --j) {
        if ((block.mask(i)[0] & block.mask(j)[0]) == 0) continue;
        add_cell(cells[grid.pairs(cohort) + SlotGrid::pair_offset(i, j)], block.latest_values(i),
                 block.latest_seen(i), block.values(j), block.seen(j));
      }
    }
    for (int i = block.first; in_.projection.order == 3 && i < block.end; ++i) {
      for (int j = i; j >= block.first; --j) {
        const std::uint64_t both = block.mask(i)[0] & block.mask(j)[0];
        for (int p = 0; p < kPeople; p += kWide) {
          wide_at(product + p) =
              load_wide(block.latest_values(i) + p) * load_wide(block.values(j) + p);
          wide_at(seen + p) = load_wide(block.latest_seen(i) + p) * load_wide(block.seen(j) + p);
        }
        const int* row = cells + grid.triples(cohort) + SlotGrid::triple_offset(i, j, 0);
        for (int k = j; k >= block.first; --k) {
          if (both & block.mask(k)[0])
            add_cell(row[k], product, seen, block.values(k), block.seen(k));
        }
      }
    }
    project_pack();
  }

  // Stores each person's a * b - centre for one cell in the current pack, or zero if the inclusion
  // indicators say that either is missing. The pack is projected first if the cell does not fit in
  // it.
  void add_cell(int cell, const double* a, const double* a_seen, const double* b,
                const double* b_seen) {
    if (cell < 0) return;
    const int place = cell % Projection::kPack;
    if (cell / Projection::kPack != pack_ || (filled_ >> place & 1)) project_pack();
    pack_ = cell / Projection::kPack, filled_ |= std::uint32_t{1} << place;
    const double centre = in_.projection.centre[cell];
    for (int l = 0, p = 0; l < kWides; ++l, p += kWide) {
      gaps_[place][l] = load_wide(a + p) * load_wide(b + p) -
                        centre * load_wide(a_seen + p) * load_wide(b_seen + p);
    }
  }

  // Multiplies the stored deviations by their cells' rows of the projection, adds the products to
  // `across_`, and empties the pack.
  void project_pack() {
    if (filled_ == 0) return;
    const Projection& rows = in_.projection;
    for (Index c = rows.pack_start[pack_]; c < rows.pack_start[pack_ + 1]; ++c) {
      const auto [column, cells, first_value] = rows.pack_columns[c];
      std::uint32_t left = cells & filled_;
      if (left == 0) continue;
      double* target = &across_(0, offset_ + column);
      if (!std::exchange(reached_[offset_ + column], true)) std::fill_n(target, kPeople, 0.0);
      const double* values = &rows.pack_values[first_value];
      Wide sum[kWides];
      for (int l = 0; l < kWides; ++l) sum[l] = load_wide(target + l * kWide);
      for (; left != 0; left &= left - 1) {
        const int place = std::countr_zero(left);
        const double factor = values[place];
        for (int l = 0; l < kWides; ++l) sum[l] += factor * gaps_[place][l];
      }
      for (int l = 0; l < kWides; ++l) wide_at(target + l * kWide) = sum[l];
    }
    filled_ = 0;
  }

  // Assembles `contributions` from the row terms and the blocks' results. Every block but the last
  // is full, so person p is row p % kPeople of block p / kPeople.
  void gather() {
    const Index n_columns = in_.projection.n_columns, count = length(people);
    parameters.clear();
    for (int column = 0; column < n_columns; ++column) {
      bool needed = !in_.terms.empty();
      for (Index at = column; at < length(reached_); at += n_columns) needed |= reached_[at];
      if (needed) parameters.push_back(column);
    }
    contributions.resize(length(parameters), count);
    if (in_.terms.empty()) {
      contributions.setZero();
    } else {
      write_row_terms(in_, people, contributions);
    }
    for (Index first = 0, offset = 0; first < count; first += kPeople, offset += n_columns) {
      const Index size = std::min<Index>(kPeople, count - first);
      for (Index i = 0; i < length(parameters); ++i) {
        if (!reached_[offset + parameters[i]]) continue;
        contributions.row(i).segment(first, size) += across_.col(offset + parameters[i]).head(size);
      }
    }
  }

  const ContributionInputs& in_;
  Matrix across_;  // A block's people by parameters, block after block.
  std::vector<char> reached_;
  Index offset_ = 0;
  int pack_ = 0;
  std::uint32_t filled_ = 0;
  alignas(64) Wide gaps_[Projection::kPack][kWides];
};

// Returns the matrix that results from calling add(chunk's contributions, sum) for every chunk.
// Each accumulator takes a fixed run of the chunks, whatever the number of threads.
Matrix accumulate(const ContributionInputs& in, Index n_columns, Workers& workers,
                  void (*add)(const ChunkContributions&, Matrix&)) {
  require_fits(in);
  const Index n_rows = in.projection.n_columns;
  require(n_rows * n_columns <= kMaxDoubles, "the covariance matrix would be too large");
  const std::vector<Chunk> chunks = in.layout.chunks(kChunk);
  const Index affordable = std::min(kMaxDoubles / 8 / (n_rows * n_columns), kMaxAccumulators);
  std::vector<Matrix> parts(std::max<Index>(1, std::min(affordable, length(chunks) / 16)));
  const auto sum_part = [&](Index part, Matrix& sum) {
    ChunkContributions contributions(in);
    sum.setZero(n_rows, n_columns);
    const Index end = (part + 1) * length(chunks) / length(parts);
    for (Index i = part * length(chunks) / length(parts); i < end; ++i) {
      workers.check();
      contributions.compute(chunks[i]);
      if (contributions.contributions.size() > 0) add(contributions, sum);
    }
  };
  // One thread reuses one matrix. Replicates side by side would otherwise queue for fresh pages.
  const bool is_serial = workers.is_serial();
  workers.for_each(is_serial ? 1 : length(parts), [&](Index part) { sum_part(part, parts[part]); });
  for (Index part = 1; part < length(parts); ++part) {
    if (is_serial) sum_part(part, parts[1]);
    parts[0] += parts[is_serial ? 1 : part];
  }
  return std::move(parts[0]);
}

}  // namespace

Matrix contribution_outer(const ContributionInputs& in, Workers& workers) {
  Matrix sum = accumulate(in, in.projection.n_columns, workers, [](const auto& chunk, auto& to) {
    const auto& reached = chunk.parameters;
    if (length(reached) == to.rows()) return add_gram(chunk.contributions, to);
    Matrix part = Matrix::Zero(length(reached), length(reached));
    add_gram(chunk.contributions, part);
    for (Index j = 0; j < length(reached); ++j) {
      for (Index i = j; i < length(reached); ++i) to(reached[i], reached[j]) += part(i, j);
    }
  });
  mirror_lower(sum);
  return sum;
}

Vector contribution_squares(const ContributionInputs& in, Workers& workers) {
  return accumulate(in, 1, workers, [](const auto& chunk, auto& to) {
    Vector squares = Vector::Zero(chunk.contributions.rows());
    for (Index p = 0; p < chunk.contributions.cols(); ++p)
      squares += chunk.contributions.col(p).cwiseAbs2();
    for (Index i = 0; i < squares.size(); ++i) to(chunk.parameters[i], 0) += squares[i];
  });
}

RowMatrix contribution_totals(const ContributionInputs& in, std::span<const int> unit,
                              Index n_units, Workers& workers) {
  require_fits(in);
  require(length(unit) == in.layout.n_people(), "each person needs a unit");
  require_within(unit, 0, n_units, "a unit is out of range");
  const Index n_columns = in.projection.n_columns;
  require(n_units >= 0 && n_units <= kMaxDoubles / n_columns,
          "too many units to hold contributions for");
  RowMatrix totals = RowMatrix::Zero(n_units, n_columns);
  const std::vector<Chunk> chunks = in.layout.chunks(kChunk);
  const Index round = std::clamp<Index>(kMaxDoubles / 64 / (kChunk * n_columns), 1, 64);
  std::vector<ChunkContributions> parts(std::min(round, length(chunks)), ChunkContributions(in));
  for (Index done = 0; done < length(chunks); done += round) {
    const Index count = std::min(round, length(chunks) - done);
    workers.for_each(count, [&](Index i) { parts[i].compute(chunks[done + i]); });
    for (Index i = 0; i < count; ++i) {
      for (Index p = 0; p < length(parts[i].people); ++p) {
        double* total = &totals(unit[parts[i].people[p]], 0);
        for (Index j = 0; j < parts[i].contributions.rows(); ++j)
          total[parts[i].parameters[j]] += parts[i].contributions(j, p);
      }
    }
  }
  return totals;
}

}  // namespace earndyn
