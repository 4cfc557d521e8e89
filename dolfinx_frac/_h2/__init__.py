"""H² matrices over clusters of points; knows nothing of DOLFINx."""
