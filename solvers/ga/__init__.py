"""The genetic algorithms. They use nothing of the single-level reformulation."""
