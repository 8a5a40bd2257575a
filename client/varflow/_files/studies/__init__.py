"""Studies from names, files and dicts, and the files that go with a study."""

from varflow._files.studies.load import load_grid_study, load_study
from varflow._files.studies.save import save_case
from varflow._files.studies.template import study_template
from varflow._files.studies.vectors import read_vectors

__all__ = ["load_grid_study", "load_study", "read_vectors", "save_case", "study_template"]
