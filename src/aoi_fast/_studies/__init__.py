"""Studies that run many solutions: precision, comparisons and sweeps."""
