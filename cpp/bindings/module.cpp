// Compiled once and linked with each tier's kernels, so it holds the entry point of every tier.
#include "common.hpp"
#include "core/support/blas.hpp"

namespace earndyn::bindings {
namespace {

void bind_all(py::module_& module) {
  module.def("default_threads", default_threads);
  module.def("has_openmp", has_openmp);
  module.def("lend_blas", [](const std::optional<py::capsule>& routines) {
    const void* table = routines ? PyCapsule_GetPointer(routines->ptr(), kBlasCapsule) : nullptr;
    if (routines && !table) throw py::error_already_set();
    lend_blas(static_cast<const Blas*>(table));
  });
  bind_enums(module);
  bind_moments(module);
  bind_model(module);
  bind_resampling(module);
  bind_likelihood(module);
  bind_sieve(module);
}

}  // namespace
}  // namespace earndyn::bindings

PYBIND11_MODULE(_core_baseline, module) { earndyn::bindings::bind_all(module); }
PYBIND11_MODULE(_core_avx2, module) { earndyn::bindings::bind_all(module); }
