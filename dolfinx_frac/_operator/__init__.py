"""A = B + K + M: `singular` is B, `smooth` is K and `density` is M. `operator` adds them up."""
