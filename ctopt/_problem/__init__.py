"""The canonical form of a nonlinear program, and the ways into it."""
