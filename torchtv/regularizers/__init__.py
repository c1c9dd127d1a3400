"""Total variation: the differences D, their adjoint, shrinkage and the Laplacian solve."""
