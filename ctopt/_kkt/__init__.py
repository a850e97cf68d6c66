"""The scaled KKT system: its unknowns, residual, Jacobian and linear algebra."""
