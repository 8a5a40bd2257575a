"""The columns of MATPOWER's matrices, in the order that its case format fixes."""


def _numbered(names: str) -> dict[str, int]:
    return {name: column for column, name in enumerate(names.split())}


BUS = _numbered(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
GEN = _numbered(
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
)
BRANCH = _numbered(
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"
)
COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}

# The constants of a change table. Each group counts from 1.
CHANGES = {
    f"CT_{name}": number
    for names in (
        "LABEL PROB TABLE ROW COL CHGTYPE NEWVAL",
        "TBUS TGEN TBRCH TAREABUS TAREAGEN TAREABRCH TLOAD TAREALOAD TGENCOST TAREAGENCOST",
        "REP REL ADD",
        "LOAD_ALL_PQ LOAD_FIX_PQ LOAD_DIS_PQ LOAD_ALL_P LOAD_FIX_P LOAD_DIS_P",
    )
    for number, name in enumerate(names.split(), 1)
} | {"CT_MODCOST_F": -1, "CT_MODCOST_X": -2}
