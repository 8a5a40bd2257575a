"""Studies from names, files and dicts, and the files that go with a study."""

from varflow._study_files.load import load_grid_study, load_study
from varflow._study_files.save import save_case

__all__ = ["load_grid_study", "load_study", "save_case"]
