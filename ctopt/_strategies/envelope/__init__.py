"""The best minimum for every value of a parameter."""
