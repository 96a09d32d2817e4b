"""The large levels of a scalar problem, built where A is: on a GPU.

They are smoothed aggregation from whole-array operations and sparse products alone, after Bell,
Dalton and Olson (2012). The same code runs on NumPy and SciPy, where it is tested and tuned.
"""
