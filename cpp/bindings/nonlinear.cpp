// Python bindings for the quantile process and its stochastic EM algorithm.
#include "common.hpp"
#include "core/nonlinear/stochastic_em.hpp"

namespace earndyn::bindings {

void bind_nonlinear(py::module_& module) {
  using nonlinear::Shape, nonlinear::StochasticEm;
  using Sizes = std::array<int, 3>;
  module.attr("QUANTILE_BOUND") = nonlinear::kBound;
  module.attr("EM_BATCH") = nonlinear::kBatch;
  module.def("law_quantiles", [](const Sizes& sizes, const Floats& parameters, int law,
                                 const Floats& pasts, const Floats& ages, const Floats& ranks) {
    return without_gil(1, [&](Workers& workers) {
      return nonlinear::quantiles({sizes[0], sizes[1], sizes[2]}, viewed(parameters), law,
                                  viewed(pasts), viewed(ages), viewed(ranks), workers);
    });
  });
  py::class_<StochasticEm>(module, "StochasticEm", py::module_local())
      .def(py::init([](const Sizes& sizes, const Array<Index>& starts, const Floats& values,
                       const Floats& first_ages, double age_step, const Floats& weights) {
        return std::make_unique<StochasticEm>(Shape{sizes[0], sizes[1], sizes[2]}, copied(starts),
                                              viewed(values), viewed(first_ages), age_step,
                                              viewed(weights));
      }))
      .def("run",
           [](StochasticEm& self, const Vector& parameters, Index first, Index count, int sweeps,
              bool is_linear, std::uint64_t seed, int threads) {
             return without_gil(threads, [&](Workers& workers) {
               return self.run(parameters, first, count, sweeps, is_linear, seed, workers);
             });
           })
      .def("state",
           [](StochasticEm& self) {
             const auto draws = without_gil(1, [&](Workers&) { return self.state(); });
             return Array<float>(length(draws), draws.data());
           })
      .def("resume", [](StochasticEm& self, const Array<float>& state) {
        without_gil(1, [&](Workers&) { self.resume({state.data(), std::size_t(state.size())}); });
      });
}

}  // namespace earndyn::bindings
