"""Scripts written for IPOPT in other packages. `make frameworks` runs each with IPOPT and with ctopt."""
