"""Compilation, threads, progress, memory and MPI plumbing; no mathematics."""
