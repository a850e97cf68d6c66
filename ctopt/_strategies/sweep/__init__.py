"""Following a KKT point as one of the parameters of the problem moves."""
