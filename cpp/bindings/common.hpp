// Conversions that all bindings share. Index arrays are copied, so that Python cannot change
// them after the core has checked them; large arrays of values are only viewed.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>

#include "core/support/workers.hpp"

namespace earndyn::bindings {

namespace py = pybind11;
using namespace pybind11::literals;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Floats = Array<double>;
using Ints = Array<int>;
using MaybeFloats = std::optional<Floats>;

// Returns a flat copy of a NumPy array.
template <class T>
std::vector<T> copied(const Array<T>& array) {
  return {array.data(), array.data() + array.size()};
}

// Returns a flat view of a NumPy array, without copying it.
inline Doubles viewed(const Floats& array) { return {array.data(), std::size_t(array.size())}; }
// Returns a flat view of a NumPy array, or an empty view for None.
inline Doubles viewed(const MaybeFloats& array) { return array ? viewed(*array) : Doubles{}; }

// Runs work(workers) without the GIL, and lets Ctrl-C through. Now and then the calling thread
// takes the GIL and calls `meanwhile`.
template <class Work>
auto without_gil(int threads, Work work, const std::function<void()>& meanwhile = {}) {
  Workers workers(threads, [&] {
    const py::gil_scoped_acquire gil;
    if (meanwhile) meanwhile();
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
  const py::gil_scoped_release gil_released;
  return work(workers);
}

// Adds the core's enums and MAX_FACTORS to the Python module.
void bind_enums(py::module_& module);
// Adds the panel layout, the moment sums and the moment contributions to the Python module.
void bind_moments(py::module_& module);
// Adds tapes, their evaluators and the minimum-distance search to the Python module.
void bind_model(py::module_& module);
// Adds the sample rules and the first-stage regression to the Python module.
void bind_steps(py::module_& module);
// Adds bootstrap resampling and the refits of replicates to the Python module.
void bind_replicates(py::module_& module);
// Adds the Kalman likelihood, priors, and the Metropolis and Gibbs samplers to the Python module.
void bind_likelihood(py::module_& module);
// Adds the sieve's data and Markov chain to the Python module.
void bind_sieve(py::module_& module);
// Adds the quantile process and its stochastic EM algorithm to the Python module.
void bind_nonlinear(py::module_& module);
// Adds the moments of the earnings distribution, and the process that is fitted to them.
void bind_simulated(py::module_& module);

}  // namespace earndyn::bindings
