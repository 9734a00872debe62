"""Speed, memory and accuracy, against other solvers. Run `python -m benchmarks`."""
