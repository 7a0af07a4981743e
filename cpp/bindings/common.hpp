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

template <class T>
std::vector<T> copied(const Array<T>& array) {
  return {array.data(), array.data() + array.size()};
}

inline Doubles viewed(const Floats& array) { return {array.data(), std::size_t(array.size())}; }
inline Doubles viewed(const MaybeFloats& array) { return array ? viewed(*array) : Doubles{}; }

// Runs work(workers) without the GIL, and lets Ctrl-C through. Now and then the calling thread
// takes the GIL and calls `meanwhile`.
template <class Work>
auto released(int threads, Work work, const std::function<void()>& meanwhile = {}) {
  Workers workers(threads, [&] {
    const py::gil_scoped_acquire held;
    if (meanwhile) meanwhile();
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
  const py::gil_scoped_release unheld;
  return work(workers);
}

void bind_enums(py::module_& module);
void bind_moments(py::module_& module);
void bind_model(py::module_& module);
void bind_steps(py::module_& module);
void bind_replicates(py::module_& module);
void bind_likelihood(py::module_& module);
void bind_sieve(py::module_& module);

}  // namespace earndyn::bindings
