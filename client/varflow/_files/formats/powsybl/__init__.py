"""The formats that pypowsybl turns into XIIDM for us: CGMES and PowerFactory's DGS."""
