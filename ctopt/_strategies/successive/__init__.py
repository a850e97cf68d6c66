"""The successive continuation of Li and Dankowicz: its system, single stages, and the whole method."""
