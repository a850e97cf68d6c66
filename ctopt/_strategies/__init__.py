"""The strategies, which decide what curve the tracer follows next."""
