"""Grid files in, and MATPOWER files out."""

from varflow._cases.bundled import BUNDLED, bundled_case
from varflow._cases.case import Case, Positions
from varflow._cases.formats import read_case
from varflow._cases.struct import case_from_struct

__all__ = ["BUNDLED", "Case", "Positions", "bundled_case", "case_from_struct", "read_case"]
