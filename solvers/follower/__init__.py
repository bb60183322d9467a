"""From a design to the follower's response: solving, polishing and choosing among ties."""
