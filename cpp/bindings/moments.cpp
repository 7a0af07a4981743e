#include "common.hpp"
#include "core/moments/moment_sums.hpp"
#include "core/scores/scores.hpp"

namespace earndyn::bindings {
namespace {

using Terms = std::vector<std::tuple<MaybeFloats, Ints, Floats>>;

// Defines name(layout, values, weights, projection, terms, extra..., threads).
template <class... Extra, class Kernel>
void define_score_kernel(py::module_& module, const char* name, Kernel kernel) {
  module.def(name, [kernel](const Layout& layout, const Floats& values, const MaybeFloats& weights,
                            const Projection& projection, const Terms& given, const Extra&... extra,
                            int threads) {
    std::vector<RowTerm> terms;
    for (const auto& [factors, stratum, loadings] : given)
      terms.push_back({viewed(factors), copied(stratum), viewed(loadings)});
    const ScoreInputs in{layout, viewed(values), viewed(weights), projection, terms};
    return kernel(in, extra..., threads);
  });
}

auto whole(auto kernel) {
  return [kernel](const ScoreInputs& in, int threads) {
    return released(threads, [&](Workers& workers) { return kernel(in, workers); });
  };
}

auto by_label(auto kernel) {
  return [kernel](const ScoreInputs& in, const Ints& labels, Index count, int threads) {
    const std::vector<int> by_row = copied(labels);
    return released(threads, [&](Workers& workers) { return kernel(in, by_row, count, workers); });
  };
}

}  // namespace

void bind_moments(py::module_& module) {
  py::class_<SlotGrid>(module, "SlotGrid", py::module_local())
      .def(py::init([](const Ints& first, const Ints& width) {
        return SlotGrid(copied(first), copied(width));
      }))
      .def("describe", &SlotGrid::describe);

  py::class_<Layout, std::shared_ptr<Layout>>(module, "Layout", py::module_local())
      .def(py::init([](const SlotGrid& grid, const Array<Index>& cohort_start,
                       const Array<Index>& row_start, const Array<std::uint8_t>& wave) {
        return Layout(grid, copied(cohort_start), copied(row_start), copied(wave));
      }));

  module.def("moment_sums", [](const Layout& layout, const Floats& values,
                               const MaybeFloats& weights, int order, int threads) {
    SlotSums sums = released(threads, [&](Workers& workers) {
      return moment_sums(layout, viewed(values), viewed(weights), order, workers);
    });
    return std::pair(std::move(sums.products), std::move(sums.weights));
  });

  py::class_<Projection>(module, "Projection", py::module_local())
      .def(py::init([](int order, const Ints& slot_cell, const Vector& centre, Index n_columns,
                       const Array<Index>& row_start, const Ints& column, const Floats& value) {
        return Projection(order, copied(slot_cell), centre, n_columns, copied(row_start),
                          copied(column), copied(value));
      }));

  define_score_kernel(module, "score_outer", whole(score_outer));
  define_score_kernel(module, "score_squares", whole(score_squares));
  define_score_kernel<Ints, Index>(module, "score_totals", by_label(score_totals));
  define_score_kernel<Ints, Index>(module, "score_gradients", by_label(score_gradients));
}

}  // namespace earndyn::bindings
