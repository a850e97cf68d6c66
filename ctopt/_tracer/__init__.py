"""Pseudo-arclength continuation of any curve. Nothing here knows of optimisation."""
