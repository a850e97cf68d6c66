"""Drop-in replacements for other solvers, and the comparison with IPOPT."""
