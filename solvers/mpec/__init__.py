"""Local solves of the single-level reformulation."""
