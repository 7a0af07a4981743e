// The BLAS routines that the core can borrow. It links to none, and the bridge fills
// this table from SciPy's, which pick their kernels for the CPU that they find.
#pragma once

namespace earndyn {

using Gemm = void (*)(char*, char*, int*, int*, int*, double*, double*, int*, double*, int*,
                      double*, double*, int*);
using Syrk = void (*)(char*, char*, int*, int*, double*, double*, int*, double*, double*, int*);

struct Blas {
  Gemm gemm;
  Syrk syrk;
};

inline constexpr const char* kBlasCapsule = "earndyn.Blas";

// The lender must hold the routines to one thread each. A null pointer takes them back.
void lend_blas(const Blas* routines);

}  // namespace earndyn
