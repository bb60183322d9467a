"""Both levels as one Pyomo model, which the MPEC solves and SCIP bounds."""
