// Python bindings for the moments of the earnings distribution, and the process fitted to them.
#include <bit>

#include "common.hpp"
#include "core/simulated/distribution.hpp"
#include "core/simulated/process.hpp"

namespace earndyn::bindings {
namespace {

// Returns a flat view of a NumPy array of single-precision numbers.
std::span<const float> singles(const Array<float>& array) {
  return {array.data(), std::size_t(array.size())};
}

}  // namespace

void bind_simulated(py::module_& module) {
  using simulated::DistributionSums, simulated::Pool, simulated::Process;
  using Cuts = std::array<std::vector<double>, 5>;
  module.def(
      "simulate_earnings",
      [](const std::array<float, sizeof(Process) / sizeof(float)>& parameters,
         const Array<float>& traits, const Array<float>& draws,
         py::array_t<float, py::array::c_style>& earnings) {
        const std::span<float> written(earnings.mutable_data(), earnings.size());
        without_gil(1, [&](Workers& workers) {
          simulate(std::bit_cast<Process>(parameters), singles(traits), singles(draws), written,
                   workers);
        });
      },
      "parameters"_a, "traits"_a, "draws"_a, "earnings"_a.noconvert());
  py::class_<DistributionSums>(module, "DistributionSums", py::module_local())
      .def(py::init([](int n_ages, int n_years, float floor, const std::vector<Pool>& change_pools,
                       const std::vector<Pool>& impulse_pools, const Cuts& cuts,
                       const std::vector<int>& profile_ages, const std::vector<int>& groupings) {
        return std::make_unique<DistributionSums>(
            simulated::Plan{n_ages, n_years, floor, change_pools, impulse_pools, cuts[0], cuts[1],
                            cuts[2], cuts[3], cuts[4], profile_ages, groupings});
      }))
      .def("of", [](DistributionSums& self, const Array<float>& earnings,
                    const Array<float>& weights, const Ints& first_years) {
        const std::span<const int> years(first_years.data(), first_years.size());
        const auto moments = without_gil(1, [&](Workers& workers) {
          return self.of(singles(earnings), singles(weights), years, workers);
        });
        return std::pair{Floats(length(moments.values), moments.values.data()),
                         Floats(length(moments.counts), moments.counts.data())};
      });
}

}  // namespace earndyn::bindings
