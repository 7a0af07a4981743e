// People of one cohort in blocks of eight, and the unknowns that each of them has.
#pragma once

#include "core/moments/layout.hpp"
#include "core/sieve/tables.hpp"

namespace earndyn::sieve {

// One year of a block, from the first in which a transitory shock can matter.
struct Cell {
  Wide value, seen;  // Both are zero where a person is not seen.
  Wide matters;      // One where the year's shock reaches some value of theirs.
  int wave;          // Or -1, if nobody is seen.
  int unknown;       // The row of the shocks of those not seen, or -1 if none matters.
};

// Its rows of unknowns are the traits, each year's persistent shock, and then transitory shocks.
struct Block {
  int cohort, entry, first, end;  // Positions among the years; cells run from first to end.
  int n_rows;
  Index first_cell, first_row, first_year;  // Where it starts in arrays by cell, row and year.
  std::array<Index, kWidth> person;         // Or -1.
  Wide last, n_seen;
};

// The rows of a block's traits, or -1.
struct TraitRows {
  explicit TraitRows(const Shape& shape);

  struct Stream {
    int variance, rho;
  };
  int skill, normals;
  Stream persistent, transitory;
  int count;
};

class Blocks {
 public:
  Blocks(const Layout& layout, Doubles values, const std::vector<int>& wave_year,
         const std::vector<int>& entry_year, Shape shape);

  const Shape shape;
  const Places at;
  const TraitRows traits;
  std::vector<Block> blocks;
  std::vector<Cell> cells;
  std::vector<Index> tasks;  // Cuts the blocks into shares of work.
  Index n_people, n_rows = 0, n_years = 0;

  int n_persistent(const Block& b) const {
    return shape.persistent.n_normals ? b.end - b.entry : 0;
  }
  const Cell& cell(const Block& b, int year) const { return cells[b.first_cell + year - b.first]; }

 private:
  void add(const Layout& layout, Doubles values, const std::vector<int>& wave_year, int cohort,
           int entry, std::span<const Index> people);
};

}  // namespace earndyn::sieve
