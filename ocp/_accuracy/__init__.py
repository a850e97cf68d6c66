"""How far a trajectory is from the exact solution, and where a mesh must be finer."""
