"""Thin layers over CasADi, Ipopt, HiGHS, SCIP and SciPy, and the Pyomo plug-in."""
