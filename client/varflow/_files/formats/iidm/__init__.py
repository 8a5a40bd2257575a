"""PowSyBl's XIIDM and JIIDM. Each is parsed into the same tree, which one reader takes."""
