"""From a stated problem to matrices: stencils, jump quadrature, boundaries."""
