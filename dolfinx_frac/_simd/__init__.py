"""The vector type, and the arithmetic and small dense algebra on it."""
