// Python bindings for bootstrap resampling and the refits of replicates.
#include <mutex>

#include "core/moments/normal_theory.hpp"
#include "core/replicates/distance_refit.hpp"
#include "core/replicates/likelihood_refit.hpp"
#include "solutions.hpp"

namespace earndyn::bindings {
namespace {

using Keys = Array<std::uint64_t>;
using PeopleArguments = std::tuple<std::shared_ptr<Layout>, Vector, Ints>;
using OutcomeArguments =
    std::tuple<PeopleArguments, Vector, TailRows, std::vector<std::shared_ptr<Step>>>;
using FirstStepArguments = std::tuple<Vector, std::shared_ptr<Tape>, Ints>;

constexpr std::chrono::milliseconds kBetweenHandOvers(500);

// Converts Python's (layout, survey weights, units) to People.
People people_from(const PeopleArguments& arguments) {
  const auto& [layout, survey_weights, unit] = arguments;
  return {layout, survey_weights, copied(unit)};
}

// Returns a search's estimates and the number of its status, for Python.
auto estimates_and_status(const Solution& solution) {
  return std::pair(solution.parameters, int(solution.status));
}

// Runs `solve` for each wanted replicate, and each thread takes the next as soon as it is free.
// Finished replicates go to Python as record(numbers, parameters, statuses): now and then, at the
// end, and when the run is interrupted.
void run_replicates(const Keys& wanted, int threads, const py::function& record,
                    const std::function<Solution(std::uint64_t, Workers&)>& solve) {
  const auto numbers = copied(wanted);
  std::mutex guard;
  std::vector<std::pair<std::uint64_t, Solution>> finished;
  const auto hand_over = [&] {
    decltype(finished) batch;
    {
      const std::lock_guard lock(guard);
      batch.swap(finished);
    }
    if (batch.empty()) return;
    std::vector<std::uint64_t> done;
    std::vector<int> statuses;
    RowMatrix parameters(length(batch), batch[0].second.parameters.size());
    for (const auto& [number, solution] : batch) {
      parameters.row(length(done)) = solution.parameters;
      done.push_back(number), statuses.push_back(int(solution.status));
    }
    record(done, std::move(parameters), statuses);
  };
  const auto work = [&](Workers& workers) {
    workers.for_each(length(numbers), [&](Index i) {
      Solution solution = solve(numbers[i], workers);
      const std::lock_guard lock(guard);
      finished.emplace_back(numbers[i], std::move(solution));
    });
  };
  auto last = std::chrono::steady_clock::now() - kBetweenHandOvers;
  const auto now_and_then = [&] {
    if (std::chrono::steady_clock::now() - last < kBetweenHandOvers) return;
    hand_over();
    last = std::chrono::steady_clock::now();
  };
  try {
    without_gil(threads, work, now_and_then);
  } catch (const py::error_already_set&) {
    hand_over();
    throw;
  }
  hand_over();
}

// Adds Units, TailRows and Resampler to the Python module.
void bind_resampler(py::module_& module) {
  py::class_<Units>(module, "Units", py::module_local())
      .def(py::init([](const Keys& keys, bool poisson, const Ints& stratum) {
        return Units(copied(keys), poisson, copied(stratum));
      }))
      .def("draw", &Units::draw, py::call_guard<py::gil_scoped_release>());

  py::class_<TailRows>(module, "TailRows", py::module_local())
      .def(py::init([](const Array<Index>& row, const Array<Index>& person, const Vector& move,
                       const Vector& share, const Vector& draw) {
        return TailRows{copied(row), copied(person), move, share, draw};
      }));

  py::class_<Resampler>(module, "Resampler", py::module_local())
      .def(py::init([](const std::vector<OutcomeArguments>& given, const PeopleArguments& people,
                       const Array<Index>& origin, const Ints& earlier, const Units& units) {
        std::vector<OutcomeRows> outcomes;
        for (const auto& [outcome_people, log_earnings, tails, steps] : given)
          outcomes.push_back(
              {people_from(outcome_people), log_earnings, tails, {steps.begin(), steps.end()}});
        return Resampler(std::move(outcomes), people_from(people), copied(origin), copied(earlier),
                         units);
      }));
}

// Adds NormalTheory, CellMoments and DistanceRefit to the Python module.
void bind_distance_refit(py::module_& module) {
  py::class_<NormalTheory>(module, "NormalTheory", py::module_local())
      .def(py::init(
          [](const SlotGrid& grid, const Ints& slot_cell, Index n_cells, const Vector& by_slot) {
            return NormalTheory(grid, copied(slot_cell), n_cells, by_slot);
          }))
      .def_property_readonly("is_usable", &NormalTheory::is_usable)
      .def("of_sums", [](const NormalTheory& self, const Layout& layout, const Floats& values,
                         const MaybeFloats& squares) {
        return without_gil(1, [&](Workers& workers) {
          return self.of_sums(layout, viewed(values), viewed(squares), workers).dense();
        });
      });

  py::class_<CellMoments>(module, "CellMoments", py::module_local())
      .def_readonly("moments", &CellMoments::moments)
      .def_readonly("weights", &CellMoments::weights)
      .def_property_readonly("slot_cell", [](const CellMoments& self) {
        return Ints(length(self.slot_cell), self.slot_cell.data());
      });

  py::class_<DistanceRefit>(module, "DistanceRefit", py::module_local())
      .def(py::init([](const SlotGrid& grid, int order, const Ints& entry_slot,
                       const Ints& entry_cohort, const Array<Index>& cell_start, double min_count,
                       std::shared_ptr<Tape> tape, const Vector& lower, const Vector& upper,
                       const RowMatrix& idle, const RowMatrix& starts, const Ints& needed,
                       double tolerance, int max_iterations, int weighting, const Floats& given,
                       const std::optional<FirstStepArguments>& first_step) {
             require(weighting >= 0 && weighting <= int(Weighting::kEfficient),
                     "unknown weighting");
             std::optional<FirstStepPlan> first;
             if (first_step) {
               const auto& [start, covariances, slots] = *first_step;
               first = {start, covariances, copied(slots)};
             }
             return DistanceRefit({grid, order, copied(entry_slot), copied(entry_cohort),
                                   copied(cell_start), min_count},
                                  {tape,
                                   {lower, upper, idle},
                                   starts,
                                   copied(needed),
                                   {tolerance, max_iterations, true}},
                                  Weighting(weighting), make_distance({}, given), std::move(first));
           }),
           "grid"_a, "order"_a, "entry_slot"_a, "entry_cohort"_a, "cell_start"_a, "min_count"_a,
           "tape"_a, "lower"_a, "upper"_a, "idle"_a, "starts"_a, "needed"_a, "tolerance"_a,
           "max_iterations"_a, "weighting"_a, "given"_a, "first_step"_a)
      .def("run",
           [](const DistanceRefit& self, const Resampler& resampler, bool clustered,
              std::uint64_t seed, const Keys& numbers, int threads, const py::function& record) {
             run_replicates(numbers, threads, record, [&](std::uint64_t number, Workers& workers) {
               return self.run(resampler, clustered, seed, number, workers);
             });
           })
      .def("cell_moments", &DistanceRefit::cell_moments, py::call_guard<py::gil_scoped_release>())
      .def("first_step",
           [](const DistanceRefit& self, const CellMoments& sample) {
             return without_gil(1,
                                [&](Workers& workers) { return self.first_step(sample, workers); });
           })
      .def("refit", [](const DistanceRefit& self, const CellMoments& sample,
                       const Matrix& moment_covariance) {
        return estimates_and_status(without_gil(
            1, [&](Workers& workers) { return self.refit(sample, moment_covariance, workers); }));
      });
}

// Adds LikelihoodRefit to the Python module.
void bind_likelihood_refit(py::module_& module) {
  py::class_<LikelihoodRefit>(module, "LikelihoodRefit", py::module_local())
      .def(py::init([](std::shared_ptr<Layout> layout, std::shared_ptr<Tape> states, int n_states,
                       int n_processes, int n_years, const Ints& wave_year,
                       std::shared_ptr<Tape> covariances, const Vector& lower, const Vector& upper,
                       const Vector& start, double tolerance, int max_iterations) {
        require(layout != nullptr, "a layout is needed");
        const int n_cohorts = int(layout->grid().n_cohorts());
        return LikelihoodRefit(layout, states,
                               {n_states, n_processes, n_years, n_cohorts, copied(wave_year)},
                               covariances, {lower, upper}, start, {tolerance, max_iterations});
      }))
      .def("hessian",
           [](const LikelihoodRefit& self, const Floats& values, const MaybeFloats& weights,
              const Vector& steps, int threads) {
             return without_gil(threads, [&](Workers& workers) {
               return self.hessian(viewed(values), viewed(weights), steps, workers);
             });
           })
      .def("refit",
           [](const LikelihoodRefit& self, const Floats& values, const MaybeFloats& weights,
              const Matrix& hessian) {
             return estimates_and_status(without_gil(1, [&](Workers& workers) {
               return self.refit(viewed(values), viewed(weights), hessian, workers);
             }));
           })
      .def("run", [](const LikelihoodRefit& self, const Resampler& resampler, double mean_weight,
                     const Matrix& hessian, std::uint64_t seed, const Keys& numbers, int threads,
                     const py::function& record) {
        run_replicates(numbers, threads, record, [&](std::uint64_t number, Workers& workers) {
          return self.run(resampler, mean_weight, hessian, seed, number, workers);
        });
      });
}

}  // namespace

void bind_replicates(py::module_& module) {
  bind_resampler(module);
  bind_distance_refit(module);
  bind_likelihood_refit(module);
}

}  // namespace earndyn::bindings
