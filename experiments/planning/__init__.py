"""What knows of lanes and policies: comparing them, savings, and plots along the lane share."""
