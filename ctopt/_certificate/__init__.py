"""What can be said of a point: first-order residuals, curvature and sensitivity."""
