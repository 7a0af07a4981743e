#include "core/moments/steps.hpp"

#include "common.hpp"

namespace earndyn::bindings {
namespace {

template <class Kind>
auto step_class(py::module_& module, const char* name) {
  return py::class_<Kind, Step, std::shared_ptr<Kind>>(module, name, py::module_local());
}

}  // namespace

void bind_steps(py::module_& module) {
  py::class_<Step, std::shared_ptr<Step>>(module, "Step", py::module_local())
      .def("apply", [](const Step& self, const Layout& layout, const Floats& log_earnings,
                       const MaybeFloats& weights, const Floats& values, int threads) {
        Floats result(values.size());  // NumPy's large arrays get huge pages.
        const std::span changed(result.mutable_data(), std::size_t(result.size()));
        released(threads, [&](Workers& workers) {
          std::ranges::copy(viewed(values), changed.begin());
          self.apply({layout, viewed(log_earnings), viewed(weights), &workers}, changed);
        });
        return result;
      });
  step_class<DropRows>(module, "DropRows").def(py::init([](Index n_rows, const Array<Index>& rows) {
    return DropRows(n_rows, copied(rows));
  }));
  step_class<RequireWaves>(module, "RequireWaves").def(py::init<Index, int>());
  step_class<TrimTails>(module, "TrimTails")
      .def(py::init([](const Ints& group, Index n_groups, double share, bool on_earnings) {
        return TrimTails(copied(group), n_groups, share, on_earnings);
      }));
  step_class<ScaleRows>(module, "ScaleRows")
      .def(py::init([](const Ints& group, const Floats& factors) {
        return ScaleRows(copied(group), copied(factors));
      }));
  step_class<Regress>(module, "Regress")
      .def(py::init([](const Ints& stratum, const Ints& group, Index n_groups, const Ints& rows,
                       const RowMatrix& regressors) {
        return Regress(copied(stratum), copied(group), n_groups, copied(rows),
                       Regressors(regressors));
      }))
      .def(py::init([](const Ints& stratum, const Ints& group, Index n_groups, const Ints& rows,
                       Index n_columns, const Ints& starts, const Ints& columns,
                       const Floats& values) {
        return Regress(copied(stratum), copied(group), n_groups, copied(rows),
                       Regressors(n_columns, copied(starts), copied(columns), copied(values)));
      }));
}

}  // namespace earndyn::bindings
