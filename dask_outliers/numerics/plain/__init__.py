"""The kernels of the default method in numpy, for a file too small to repay compiling them.

Each module has the name and the functions of one in `kernels`, where they are described. Tests
hold the two equal up to rounding.
"""
