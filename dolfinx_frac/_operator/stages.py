"""The names under which the stages of an assembly are timed."""

TREE = "cluster tree"
NEAR = "K, near blocks"
FAR = "K, far blocks"
SINGULAR = "B, touching cells"
MASS = "M, density"
CHECKS = "checks"
