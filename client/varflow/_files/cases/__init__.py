"""A case, and MATPOWER's format for it. The other formats are in `formats`."""

from varflow._files.cases.bundled import BUNDLED, bundled_case
from varflow._files.cases.case import Case
from varflow._files.cases.struct import case_from_struct

__all__ = ["BUNDLED", "Case", "bundled_case", "case_from_struct"]
