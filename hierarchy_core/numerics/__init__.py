"""The solvers and discretisations that every method shares."""
