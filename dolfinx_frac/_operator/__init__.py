"""The parts B, K and M of the matrix, and their derivatives."""
