"""What the GA and the MPEC share: ranking designs, and turning the best into a result."""
