"""Road networks and their trips, from TNTP, GMNS, CSV and OMX files."""
