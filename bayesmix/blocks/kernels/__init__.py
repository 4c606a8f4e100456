"""The compiled side of each block: density, statistics, M-step and gradient, as `native.Kernels` describes."""
