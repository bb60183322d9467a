"""What commuters choose among, whatever the road."""
