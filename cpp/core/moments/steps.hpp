// The sample rules and the first stage, as steps that a bootstrap replicate can redo.
#pragma once

#include "core/moments/layout.hpp"
#include "core/support/workers.hpp"

namespace earndyn {

struct StepInputs {
  const Layout& layout;
  Doubles log_earnings;        // Before any step.
  Doubles weights;             // A survey weight times how often the person was drawn.
  Workers* workers = nullptr;  // None within a replicate, which has one thread.
};

// A step changes `values` in place, and drops a row by setting it to NaN. For one file of a
// register, a step that needs the other files also gives the sums that are added up over files,
// and takes the result.
class Step {
 public:
  virtual ~Step() = default;
  void apply(const StepInputs& inputs, std::span<double> values) const;

 protected:
  explicit Step(Index n_rows) : n_rows_(n_rows) {}
  void require_fits(const StepInputs& inputs, Doubles values) const;

 private:
  virtual void change(const StepInputs& inputs, std::span<double> values) const = 0;
  Index n_rows_;
};

class DropRows final : public Step {
 public:
  DropRows(Index n_rows, std::vector<Index> rows);

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  std::vector<Index> rows_;
};

class RequireWaves final : public Step {
 public:
  RequireWaves(Index n_rows, int fewest) : Step(n_rows), fewest_(fewest) {}

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  int fewest_;
};

// Drops from each tail of each group as many rows as fit within `share` of its weight. Rows
// tied with one that stays also stay.
class TrimTails final : public Step {
 public:
  TrimTails(std::vector<int> group, Index n_groups, double share, bool on_earnings);

  // Exact limits take two passes over a register: a histogram, and then the values in the one bin
  // that holds each limit. The first gives rows of (group * kBins + bin, weight), in order. The
  // second gives rows of (2 * group + side, value, weight), where side 0 is the lower tail, and
  // `bins` holds the bin at that same position.
  static constexpr int kBins = 4096;
  RowMatrix histogram(const StepInputs& inputs, Doubles values) const;
  RowMatrix values_in_bins(const StepInputs& inputs, Doubles values,
                           std::span<const int> bins) const;
  void drop_beyond(const StepInputs& inputs, std::span<double> values, Doubles lowest,
                   Doubles highest) const;

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  std::vector<int> group_;
  Index n_groups_;
  double share_;
  bool on_earnings_;
};

// The distinct rows of regressors: dense, or compressed by row where most of them are dummies.
class Regressors {
 public:
  explicit Regressors(RowMatrix dense);
  Regressors(Index n_columns, std::vector<int> starts, std::vector<int> columns,
             std::vector<double> values);

  Index n_rows() const { return starts_.empty() ? dense_.rows() : length(starts_) - 1; }
  Index n_columns() const { return n_columns_; }
  double fitted(Index row, const Vector& coefficients) const;

  // Sums weight * x x' in its lower triangle, and total * x.
  class Sums {
   public:
    explicit Sums(const Regressors& regressors);
    void add(Index row, double weight, double total);
    Vector coefficients();
    Matrix system();  // The whole Gram matrix, and the right-hand side as one column more.

   private:
    void flush();
    const Regressors& x_;
    Matrix gram_, batch_;
    Vector moment_;
    Index filled_ = 0;
  };

 private:
  Index n_columns_;
  RowMatrix dense_;
  std::vector<int> starts_, columns_;
  std::vector<double> values_;
};

// Replaces the values by residuals of log earnings. Rows that share a group (a year, or all
// years) and a row of regressors form one stratum, and the algebra runs on strata.
class Regress final : public Step {
 public:
  Regress(std::vector<int> stratum, std::span<const int> stratum_group, Index n_groups,
          std::vector<int> stratum_regressors, Regressors regressors);

  // Each group's `Sums::system`, one below the other.
  RowMatrix normal_equations(const StepInputs& inputs, Doubles values) const;
  // `coefficients` has a row for each group.
  void subtract(const StepInputs& inputs, std::span<double> values,
                const RowMatrix& coefficients) const;

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  std::pair<Vector, Vector> weights_and_totals(const StepInputs& inputs, Doubles values) const;
  Regressors::Sums sums_of_group(std::span<const Index> strata, const Vector& weight,
                                 const Vector& total) const;
  void subtract_fitted(const StepInputs& inputs, std::span<double> values,
                       const Vector& fitted) const;
  std::vector<int> stratum_;
  Buckets strata_;
  std::vector<int> stratum_regressors_;
  Regressors regressors_;
};

// Multiplies each value by the factor of its group.
class ScaleRows final : public Step {
 public:
  ScaleRows(std::vector<int> group, std::vector<double> factors);

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  std::vector<int> group_;
  std::vector<double> factors_;
};

// Each value less that of row `earlier`; NaN where that is -1.
Vector differences(Doubles values, std::span<const int> earlier);

}  // namespace earndyn
