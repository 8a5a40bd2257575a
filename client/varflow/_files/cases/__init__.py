"""Grid files in, and MATPOWER files out."""

from varflow._files.cases.bundled import BUNDLED, bundled_case
from varflow._files.cases.case import Case
from varflow._files.cases.formats import read_case
from varflow._files.cases.struct import case_from_struct

__all__ = ["BUNDLED", "Case", "bundled_case", "case_from_struct", "read_case"]
