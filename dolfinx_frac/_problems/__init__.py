"""Linear and nonlinear problems, and the preconditioner."""
