// The Python module's entry points. This file is compiled once and linked with each tier's kernels,
// so it holds the entry point of every tier.
#include "common.hpp"
#include "core/support/blas.hpp"

namespace earndyn::bindings {
namespace {

// Adds all of the core's functions and classes to the Python module.
void bind_all(py::module_& module) {
  module.def("default_threads", default_threads);
  module.def("has_openmp", has_openmp);
  module.def("lend_blas", [](const std::optional<py::capsule>& routines,
                             const std::optional<py::capsule>& set_threads) {
    const auto address = [](const std::optional<py::capsule>& capsule, const char* name) {
      void* pointer = capsule ? PyCapsule_GetPointer(capsule->ptr(), name) : nullptr;
      if (capsule && !pointer) throw py::error_already_set();
      return pointer;
    };
    limit_blas_in_workers(reinterpret_cast<void (*)(int)>(address(set_threads, nullptr)));
    lend_blas(static_cast<const Blas*>(address(routines, kBlasCapsule)));
  });
  bind_enums(module);
  bind_moments(module);
  bind_model(module);
  bind_steps(module);
  bind_replicates(module);
  bind_likelihood(module);
  bind_sieve(module);
  bind_nonlinear(module);
  bind_simulated(module);
}

}  // namespace
}  // namespace earndyn::bindings

PYBIND11_MODULE(_core_baseline, module) { earndyn::bindings::bind_all(module); }
PYBIND11_MODULE(_core_avx2, module) { earndyn::bindings::bind_all(module); }
PYBIND11_MODULE(_core_avx512, module) { earndyn::bindings::bind_all(module); }
