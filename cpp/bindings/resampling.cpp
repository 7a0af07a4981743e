#include "core/fitting/replicates.hpp"
#include "solutions.hpp"

namespace earndyn::bindings {
namespace {

using Keys = Array<std::uint64_t>;

template <class Kind>
auto step_class(py::module_& module, const char* name) {
  return py::class_<Kind, Step, std::shared_ptr<Kind>>(module, name, py::module_local());
}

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

}  // namespace

void bind_resampling(py::module_& module) {
  bind_steps(module);
  module.def("draw_frequencies",
             [](std::uint64_t seed, std::uint64_t replicate, const Keys& keys, bool poisson) {
               return draw_frequencies(seed, replicate, copied(keys), poisson);
             });

  py::class_<TailRows>(module, "TailRows", py::module_local())
      .def(py::init([](const Array<Index>& row, const Array<Index>& person, const Vector& move,
                       const Vector& share, const Vector& draw) {
        return TailRows{copied(row), copied(person), move, share, draw};
      }));

  py::class_<Replicator>(module, "Replicator", py::module_local())
      .def(py::init([](std::shared_ptr<Layout> layout, const Vector& log_earnings,
                       const Vector& survey_weights, const TailRows& tails,
                       const std::vector<std::shared_ptr<Step>>& steps, const Ints& earlier,
                       const Ints& unit, const Keys& keys, bool clustered, bool poisson, int order,
                       const Ints& entry_slot, const Array<Index>& cell_start, double min_count,
                       std::shared_ptr<Tape> tape, int weighting, const Floats& given,
                       const Vector& lower, const Vector& upper, const RowMatrix& starts,
                       const Ints& needed, double tolerance, int max_iterations) {
             require(weighting >= 0 && weighting <= 3, "unknown weighting");
             return Replicator({layout,
                                log_earnings,
                                survey_weights,
                                tails,
                                {steps.begin(), steps.end()},
                                copied(earlier),
                                copied(unit),
                                copied(keys),
                                clustered,
                                poisson},
                               {order, copied(entry_slot), copied(cell_start), min_count},
                               {tape,
                                Weighting(weighting),
                                make_distance({}, given),
                                {lower, upper},
                                starts,
                                copied(needed),
                                {tolerance, max_iterations}});
           }),
           "layout"_a, "log_earnings"_a, "survey_weights"_a, "tails"_a, "steps"_a, "earlier"_a,
           "unit"_a, "keys"_a, "clustered"_a, "poisson"_a, "order"_a, "entry_slot"_a,
           "cell_start"_a, "min_count"_a, "tape"_a, "weighting"_a, "given"_a, "lower"_a, "upper"_a,
           "starts"_a, "needed"_a, "tolerance"_a, "max_iterations"_a)
      .def("run", [](const Replicator& self, std::uint64_t seed, const Keys& numbers, int threads) {
        const auto replicates = copied(numbers);
        return solve_each(length(replicates), threads, [&](Index i, Workers& workers) {
          return self.run(seed, replicates[i], workers);
        });
      });
}

}  // namespace earndyn::bindings
