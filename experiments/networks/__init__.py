"""Results on a road network as tables, GeoJSON and maps."""
