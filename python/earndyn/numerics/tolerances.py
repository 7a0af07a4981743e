"""Tolerances that several modules share. One that a single module uses stands at its top."""

# Relative: what is left of a quantity that is zero but for rounding, after a few thousand
# operations in double precision.
ROUNDING = 1e-12
# Relative: two routes to one number, such as sums in another order, agree to this.
AGREEMENT = 1e-9
# Relative: an optimiser's objective is trusted to this.
OPTIMISED = 1e-6
# An objective or a variance under this is that of an exact fit, or of equal values.
NOTHING = 1e-20
# A year or a cell with fewer people than this is too noisy to draw, or to enter an average.
FEW_PEOPLE = 20
