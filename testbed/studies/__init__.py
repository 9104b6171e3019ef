"""Studies: the results of the paper, hardware budgets, and sweeps."""
