"""Coordinate systems, rasters and polygons. The libraries of the `gis` extra load on first use."""
