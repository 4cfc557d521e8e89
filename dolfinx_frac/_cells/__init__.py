"""DOLFINx in, plain arrays out."""
