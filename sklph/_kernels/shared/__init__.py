"""What all kernels use: vector loops, buffers, bins, Poisson weights and GTH elimination."""
