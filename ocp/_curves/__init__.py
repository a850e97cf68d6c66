"""Sweeps and searches of a model, on meshes that are accurate all along."""
