// Python bindings for the sample rules and the first-stage regression.
#include "core/moments/steps.hpp"

#include "common.hpp"

namespace earndyn::bindings {
namespace {

// Declares a subclass of Step to Python, and returns it so that methods can be added.
template <class StepType>
auto step_class(py::module_& module, const char* name) {
  return py::class_<StepType, Step, std::shared_ptr<StepType>>(module, name, py::module_local());
}

// A layout, log earnings before any step, weights, and the rows' values so far.
using Rows = std::tuple<const Layout&, Floats, MaybeFloats, Floats>;

// Returns read(inputs, values), computed without the GIL.
RowMatrix read_sums(const Rows& rows, auto read) {
  const auto& [layout, log_earnings, weights, values] = rows;
  const Doubles current = viewed(values);
  StepInputs inputs{layout, viewed(log_earnings), viewed(weights)};
  return without_gil(1, [&](Workers& workers) {
    inputs.workers = &workers;
    return read(inputs, current);
  });
}

// Returns a copy of the values, which change(inputs, copy) has changed without the GIL.
Floats changed_copy(const Rows& rows, int threads, auto change) {
  const auto& [layout, log_earnings, weights, values] = rows;
  const Doubles current = viewed(values);
  StepInputs inputs{layout, viewed(log_earnings), viewed(weights)};
  Floats result(values.size());  // NumPy's large arrays get huge pages.
  const std::span copy(result.mutable_data(), current.size());
  without_gil(threads, [&](Workers& workers) {
    inputs.workers = &workers;
    std::ranges::copy(current, copy.begin());
    change(inputs, copy);
  });
  return result;
}

}  // namespace

void bind_steps(py::module_& module) {
  py::class_<Step, std::shared_ptr<Step>>(module, "Step", py::module_local())
      .def("apply", [](const Step& self, const Rows& rows, int threads) {
        return changed_copy(rows, threads,
                            [&](const auto& in, auto values) { self.apply(in, values); });
      });
  step_class<DropRows>(module, "DropRows").def(py::init([](Index n_rows, const Array<Index>& rows) {
    return DropRows(n_rows, copied(rows));
  }));
  step_class<RequireWaves>(module, "RequireWaves").def(py::init<Index, int>());
  step_class<TrimTails>(module, "TrimTails")
      .def(py::init([](const Ints& group, Index n_groups, double share, bool on_earnings) {
        return TrimTails(copied(group), n_groups, share, on_earnings);
      }))
      .def("histogram",
           [](const TrimTails& self, const Rows& rows) {
             return read_sums(
                 rows, [&](const auto& in, auto values) { return self.histogram(in, values); });
           })
      .def("values_in_bins",
           [](const TrimTails& self, const Rows& rows, const Ints& wanted) {
             const std::vector<int> bins = copied(wanted);
             return read_sums(rows, [&](const auto& in, auto values) {
               return self.values_in_bins(in, values, bins);
             });
           })
      .def("drop_beyond", [](const TrimTails& self, const Rows& rows, const Floats& lowest,
                             const Floats& highest) {
        return changed_copy(rows, 1, [&](const auto& in, auto values) {
          self.drop_beyond(in, values, viewed(lowest), viewed(highest));
        });
      });
  module.attr("TRIM_BINS") = TrimTails::kBins;
  step_class<ScaleRows>(module, "ScaleRows")
      .def(py::init([](const Ints& group, const Floats& factors) {
        return ScaleRows(copied(group), copied(factors));
      }));
  step_class<Regress>(module, "Regress")
      .def(py::init([](const Ints& bundle, const Ints& group, Index n_groups, const Ints& rows,
                       const RowMatrix& regressors) {
        return Regress(copied(bundle), copied(group), n_groups, copied(rows),
                       Regressors(regressors));
      }))
      .def(py::init([](const Ints& bundle, const Ints& group, Index n_groups, const Ints& rows,
                       Index n_columns, const Ints& starts, const Ints& columns,
                       const Floats& values) {
        return Regress(copied(bundle), copied(group), n_groups, copied(rows),
                       Regressors(n_columns, copied(starts), copied(columns), copied(values)));
      }))
      .def("normal_equations",
           [](const Regress& self, const Rows& rows) {
             return read_sums(rows, [&](const auto& in, auto values) {
               return self.normal_equations(in, values);
             });
           })
      .def("subtract", [](const Regress& self, const Rows& rows, const RowMatrix& coefficients) {
        return changed_copy(
            rows, 1, [&](const auto& in, auto values) { self.subtract(in, values, coefficients); });
      });
}

}  // namespace earndyn::bindings
