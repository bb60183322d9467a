"""A global bound on the leader's objective."""
