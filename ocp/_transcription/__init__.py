"""From a statement and a mesh to a ctopt.Problem, and from its point back to functions of time."""
