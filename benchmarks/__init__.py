"""Speed and memory beside IPOPT. Run `make bench`, or `python -m benchmarks [name ...]`."""
