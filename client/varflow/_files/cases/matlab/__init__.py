"""MATPOWER case files: the part of MATLAB's language that they use, read and written."""
