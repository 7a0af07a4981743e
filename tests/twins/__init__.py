"""Plain NumPy twins of the kernels, written apart from them. The benchmarks time them too."""
