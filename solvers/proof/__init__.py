"""Is a response the follower's best, and is the follower convex? Nothing here finds a response."""
