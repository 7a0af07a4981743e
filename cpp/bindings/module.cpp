#include "common.hpp"

PYBIND11_MODULE(EARNDYN_MODULE, module) {
  module.def("default_threads", earndyn::default_threads);
  module.def("has_openmp", earndyn::has_openmp);
  earndyn::bindings::bind_enums(module);
  earndyn::bindings::bind_moments(module);
  earndyn::bindings::bind_model(module);
  earndyn::bindings::bind_resampling(module);
  earndyn::bindings::bind_likelihood(module);
  earndyn::bindings::bind_sieve(module);
}
