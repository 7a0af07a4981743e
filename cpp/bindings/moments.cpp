// Python bindings for the panel layout, the moment sums and the moment contributions.
#include "common.hpp"
#include "core/contributions/contributions.hpp"
#include "core/moments/moment_sums.hpp"

namespace earndyn::bindings {
namespace {

using Terms = std::vector<std::tuple<MaybeFloats, Ints, Floats>>;

// Defines the Python function name(layout, values, weights, projection, terms, extra..., threads),
// which packs its arguments into ContributionInputs and calls `kernel`.
template <class... Extra, class Kernel>
void define_contribution_kernel(py::module_& module, const char* name, Kernel kernel) {
  module.def(name, [kernel](const Layout& layout, const Floats& values, const MaybeFloats& weights,
                            const Projection& projection, const Terms& given, const Extra&... extra,
                            int threads) {
    std::vector<RowTerm> terms;
    for (const auto& [factors, bundle, loadings] : given)
      terms.push_back({viewed(factors), copied(bundle), viewed(loadings)});
    const ContributionInputs in{layout, viewed(values), viewed(weights), projection, terms};
    return kernel(in, extra..., threads);
  });
}

// Wraps a kernel that sums over all people, so that it runs without the GIL.
auto over_all_people(auto kernel) {
  return [kernel](const ContributionInputs& in, int threads) {
    return without_gil(threads, [&](Workers& workers) { return kernel(in, workers); });
  };
}

// Wraps a kernel that sums by label (a unit or a bundle), so that it copies the labels and runs
// without the GIL.
auto by_label(auto kernel) {
  return [kernel](const ContributionInputs& in, const Ints& labels, Index count, int threads) {
    const std::vector<int> label_copy = copied(labels);
    return without_gil(threads,
                       [&](Workers& workers) { return kernel(in, label_copy, count, workers); });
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
    SlotSums sums = without_gil(threads, [&](Workers& workers) {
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

  define_contribution_kernel(module, "contribution_outer", over_all_people(contribution_outer));
  define_contribution_kernel(module, "contribution_squares", over_all_people(contribution_squares));
  define_contribution_kernel<Ints, Index>(module, "contribution_totals",
                                          by_label(contribution_totals));
  define_contribution_kernel<Ints, Index>(module, "contribution_gradients",
                                          by_label(contribution_gradients));
}

}  // namespace earndyn::bindings
