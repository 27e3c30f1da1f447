"""The displacement of one point, from an accelerometer and slower sensors, its aids.

Equation numbers are those of Ponsi et al., of Meng et al., and of the geophone paper, which
docs/methods/point.md cites and sets beside the code.
"""
