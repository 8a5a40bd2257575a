"""Users' files in: grids, studies, units and spreadsheets, and the case files that go back out."""
