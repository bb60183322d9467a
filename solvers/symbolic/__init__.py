"""A formulation as sparse CasADi functions, which both the finding of a response and its proof read."""
