"""Runs the examples, manual and public tests of each release against the working tree."""
