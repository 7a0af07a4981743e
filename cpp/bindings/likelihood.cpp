// Python bindings for the Kalman likelihood, priors, and the Metropolis and Gibbs samplers.
#include "common.hpp"
#include "core/samplers/gibbs.hpp"
#include "core/samplers/metropolis.hpp"

namespace earndyn::bindings {
namespace {

using Plan = std::tuple<Index, Index, Index, std::uint64_t, Index>;
using State = std::tuple<Index, std::uint64_t, Vector, Eigen::VectorX<std::uint8_t>>;

// Runs a chain from each row of `starts` in parallel, resuming from `states` if there are any.
// Returns each chain's new draws, and its state at the pause.
template <class Chain>
std::vector<std::pair<RowMatrix, State>> run_chains(const RowMatrix& starts, const Plan& plan,
                                                    const std::vector<State>& states, int threads,
                                                    Chain chain) {
  require(states.empty() || length(states) == starts.rows(), "each chain needs a state");
  std::vector<std::pair<RowMatrix, State>> results(starts.rows());
  without_gil(threads, [&](Workers& workers) {
    workers.for_each(starts.rows(), [&](Index i) {
      ChainState state;
      if (!states.empty())
        std::tie(state.step, state.random, state.numbers, state.labels) = states[i];
      ChainPlan steps;
      std::tie(steps.warmup, steps.draws, steps.thin, steps.seed, steps.pause) = plan;
      results[i].first = chain(starts.row(i), steps, i, state, workers);
      results[i].second = {state.step, state.random, state.numbers, state.labels};
    });
  });
  return results;
}

// Adds the Likelihood class to the Python module.
void bind_filter(py::module_& module) {
  py::class_<Likelihood>(module, "Likelihood", py::module_local())
      .def(py::init([](const Layout& layout, const Floats& values, std::shared_ptr<Tape> tape,
                       int n_states, int n_processes, int n_years, const Ints& wave_year) {
        return Likelihood(
            std::make_shared<Patterns>(layout, viewed(values)), tape,
            {n_states, n_processes, n_years, int(layout.grid().n_cohorts()), copied(wave_year)});
      }))
      .def("value",
           [](const Likelihood& self, const Floats& x, const MaybeFloats& weights, bool with_score,
              int threads) {
             Vector score;
             const double value = without_gil(threads, [&](Workers& workers) {
               return self.value(viewed(x), viewed(weights), with_score ? &score : nullptr,
                                 workers);
             });
             return std::pair(value, std::move(score));
           })
      .def("person_scores",
           [](const Likelihood& self, const Floats& x, const MaybeFloats& weights,
              const Projection& slots, int threads) {
             return without_gil(threads, [&](Workers& workers) {
               return self.person_scores(viewed(x), viewed(weights), slots, workers);
             });
           })
      .def("smooth",
           [](const Likelihood& self, const Floats& x, const Ints& component, int threads) {
             const auto of_state = copied(component);
             Smoothed s = without_gil(threads, [&](Workers& workers) {
               return self.smooth(viewed(x), of_state, workers);
             });
             return py::make_tuple(Array<Index>(length(s.person), s.person.data()),
                                   Ints(length(s.wave), s.wave.data()), std::move(s.mean),
                                   std::move(s.variance));
           });
}

}  // namespace

void bind_likelihood(py::module_& module) {
  bind_filter(module);
  py::class_<Prior>(module, "Prior", py::module_local())
      .def(py::init([](const Ints& family, const RowMatrix& settings, const Vector& lower,
                       const Vector& upper, const RowMatrix& cones) {
        return Prior(copied(family), settings, {lower, upper}, cones);
      }))
      .def("log_density", [](const Prior& self, const Vector& x) {
        return self.log_density(self.coordinates(x));
      });

  module.def("metropolis", [](const Likelihood& likelihood, const Prior& prior,
                              const RowMatrix& starts, const Matrix& spread, const Plan& plan,
                              const std::vector<State>& states, int threads) {
    return run_chains(starts, plan, states, threads,
                      [&](const Vector& start, const ChainPlan& chain, Index i, ChainState& state,
                          Workers& workers) {
                        return metropolis_chain(likelihood, prior, start, spread, chain, i, state,
                                                workers);
                      });
  });

  module.def("gibbs", [](const Layout& layout, const Floats& values, const Ints& wave_year,
                         const Ints& entry_year, int n_years, const Tape& tape,
                         std::pair<int, int> normals, const Prior& prior, const RowMatrix& starts,
                         const Plan& plan, const std::vector<State>& states, int threads) {
    const PathData data(layout, viewed(values), copied(wave_year), copied(entry_year), n_years);
    return run_chains(starts, plan, states, threads,
                      [&](const Vector& start, const ChainPlan& chain, Index i, ChainState& state,
                          Workers& workers) {
                        return gibbs_chain(data, {tape, normals.first, normals.second}, prior,
                                           start, chain, i, state, workers);
                      });
  });
}

}  // namespace earndyn::bindings
