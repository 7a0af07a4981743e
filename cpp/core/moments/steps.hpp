// The sample rules and the first stage, as steps that a bootstrap replicate can redo.
#pragma once

#include "core/moments/layout.hpp"
#include "core/support/workers.hpp"

namespace earndyn {

// What a step reads besides the values that it changes.
struct StepInputs {
  const Layout& layout;
  Doubles log_earnings;        // Before any step.
  Doubles weights;             // By person or row: the survey weight times the frequency.
  Workers* workers = nullptr;  // None within a replicate, which has one thread.
};

// One sample rule or regression. A step changes `values` in place, and drops a row by setting it to
// NaN. A register (administrative data too large for memory) is read a file at a time. For that, a
// step that needs the other files also gives sums to be added up over files, and takes the result.
class Step {
 public:
  virtual ~Step() = default;
  // Checks the inputs, and applies the step to `values` in place.
  void apply(const StepInputs& inputs, std::span<double> values) const;

 protected:
  explicit Step(Index n_rows) : n_rows_(n_rows) {}
  // Throws unless the inputs and values have the rows for which the step was made.
  void require_fits(const StepInputs& inputs, Doubles values) const;

 private:
  // Applies the step to `values`, once the inputs have been checked.
  virtual void change(const StepInputs& inputs, std::span<double> values) const = 0;
  Index n_rows_;
};

// Drops a fixed list of rows.
class DropRows final : public Step {
 public:
  DropRows(Index n_rows, std::vector<Index> rows);

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  std::vector<Index> rows_;
};

// Drops every person who has values in fewer than `fewest` waves.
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
  // `group` gives each row's group, or -1 for a row that is never trimmed. Rows are ranked by log
  // earnings if `on_earnings`, and otherwise by their current values.
  TrimTails(std::vector<int> group, Index n_groups, double share, bool on_earnings);

  // Exact trimming thresholds take two passes over a register: a histogram with this many bins, and
  // then the values in the one bin that holds each threshold.
  static constexpr int kBins = 4096;
  // Returns rows of (group * kBins + bin, total weight) for the bins that are not empty, in order.
  RowMatrix histogram(const StepInputs& inputs, Doubles values) const;
  // Returns rows of (tail, value, weight) for the observations in the bin `bins[tail]`. A tail is
  // numbered 2 * group + side, where side 0 is the lower one.
  RowMatrix values_in_bins(const StepInputs& inputs, Doubles values,
                           std::span<const int> bins) const;
  // Drops the rows that lie below `lowest` or above `highest`, their group's trimming thresholds.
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
  // Takes a compressed sparse row matrix: `starts` cuts `columns` and `values` into rows.
  Regressors(Index n_columns, std::vector<int> starts, std::vector<int> columns,
             std::vector<double> values);

  Index n_rows() const { return starts_.empty() ? dense_.rows() : length(starts_) - 1; }
  Index n_columns() const { return n_columns_; }
  // Returns the fitted value x' coefficients for one row x of regressors.
  double fitted(Index row, const Vector& coefficients) const;

  // Accumulates the normal equations of a weighted regression: X'WX and X'Wy.
  class Sums {
   public:
    explicit Sums(const Regressors& regressors);
    // Adds the observations that share one row of regressors, given their total weight and the
    // weighted total of their outcome.
    void add(Index row, double weight, double total);
    // Returns the least-squares coefficients, with zero for collinear regressors.
    Vector coefficients();
    // Returns X'WX, with X'Wy as one more column.
    Matrix system();

   private:
    // Adds the dense rows that wait in `batch_` to X'WX.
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
// years) and a row of regressors form one bundle, and the algebra runs on bundles.
class Regress final : public Step {
 public:
  // `bundle` gives each row's bundle, or -1 to drop the row. `bundle_group` and
  // `bundle_regressors` give each bundle's group and its row of `regressors`.
  Regress(std::vector<int> bundle, std::span<const int> bundle_group, Index n_groups,
          std::vector<int> bundle_regressors, Regressors regressors);

  // Returns each group's normal equations [X'WX, X'Wy], one below the other.
  RowMatrix normal_equations(const StepInputs& inputs, Doubles values) const;
  // Replaces the values by log earnings less the fitted values from given coefficients, which have
  // a row for each group.
  void subtract(const StepInputs& inputs, std::span<double> values,
                const RowMatrix& coefficients) const;

 private:
  void change(const StepInputs& inputs, std::span<double> values) const override;
  // Returns each bundle's total weight and weighted total of log earnings.
  std::pair<Vector, Vector> weights_and_totals(const StepInputs& inputs, Doubles values) const;
  // Accumulates the normal equations of one group from its bundles's weights and totals.
  Regressors::Sums sums_of_group(std::span<const Index> bundles, const Vector& weight,
                                 const Vector& total) const;
  // Sets each value to log earnings less its bundle's fitted value, or to NaN if the row is
  // dropped or has no bundle.
  void subtract_fitted(const StepInputs& inputs, std::span<double> values,
                       const Vector& fitted) const;
  std::vector<int> bundle_;
  Buckets bundles_;
  std::vector<int> bundle_regressors_;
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

// Returns values[row] - values[earlier[row]] for each row, or NaN where earlier[row] is -1.
Vector differences(Doubles values, std::span<const int> earlier);

}  // namespace earndyn
