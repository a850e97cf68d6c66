"""Solutions and paths in the terms of the model, with their plots and files."""
