"""Small grid files in operators' formats."""

import json

# Sections end with a bare 0, as the format allows.
RAW = """\
0, 100.0, 33, 0, 0, 60.0
Five buses

1,'A',230,3,1,1,1,1.02,0,1.1,0.9,1.1,0.9
2,'B',230,2,1,1,1,1.0,0,1.1,0.9,1.1,0.9
3,'C',115,1,1,1,1,1.0,0,1.1,0.9,1.1,0.9
4,'D',13.8,1,1,1,1,1.0,0,1.1,0.9,1.1,0.9
5,'E',115,1,1,1,1,1.0,0,1.05,0.95,1.1,0.9
0
3,'1',1,1,1,50,20,0,0,0,0,1,1,0
4,'1',1,1,1,10,2,0,0,0,0,1,1,0
5,'1',0,1,1,10,2,0,0,0,0,1,1,0
0
3,'1',1,0,5
3,'2',0,0,70
5,'1',1,0,1
0
1,'1',0,0,100,-100,1.02,0,100,0,1,0,0,1,1,100,200,0,1,1
2,'1',20,0,100,-100,1.01,0,100,0,1,0,0,1,1,100,200,0,1,1
0
1,2,'1',0.01,0.1,0.02,100,110,120,0.001,0.01,0.002,0.02,1,1,0,1,1
3,5,'1',0.01,0.05,0.0,100,110,120,0,0,0,0,1,1,0,1,1
0
2,3,0,'1',2,2,1,0.001,-0.01,2,'T1',1,1,1
0.004,0.1,200
235,230,0,100,100,100,1,3,253,207,1.05,0.95,17,0,0,0,0
115,115
2,5,0,'1',1,1,1,0,0,2,'T2',1,1,1
0.004,0.1,100
1.02,0,0,100,100,100,0,0,1.5,0.51,1.5,0.51,159,0,0,0,0
1.05,0
1,3,4,'1',1,2,1,0.001,-0.01,2,'T3',1,1,1
0.002,0.1,200,0.003,0.08,50,0.004,0.15,80,1.0,0
1.01,0,0,100,100,100,1,3,1.1,0.9,1.05,0.95,33,0,0,0,0
1.02,0,0,100,100,100,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
0.99,0,0,100,100,100,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
0
0 / areas
0 / two-terminal
0
0 / corrections
0
0
0
0
0
0 / FACTS
5,1,0,1,1.05,0.95,0,100,'',10,1,-10,3,10
0
Q
"""

XIIDM = """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://www.powsybl.org/schema/iidm/1_12" id="n" caseDate="2025-01-01T00:00:00Z"
    forecastDistance="0" sourceFormat="test" minimumValidationLevel="STEADY_STATE_HYPOTHESIS">
  <substation id="S">
    <voltageLevel id="H" nominalV="400" topologyKind="BUS_BREAKER">
      <busBreakerTopology><bus id="Höhe"/></busBreakerTopology>
      <generator id="G" energySource="OTHER" minP="0" maxP="500" voltageRegulatorOn="true"
          targetP="50" targetV="404" bus="Höhe" connectableBus="Höhe">
        <minMaxReactiveLimits minQ="-200" maxQ="200"/></generator>
      <vscConverterStation id="C1" voltageRegulatorOn="false" lossFactor="0"
          reactivePowerSetpoint="3" bus="Höhe" connectableBus="Höhe">
        <minMaxReactiveLimits minQ="-20" maxQ="20"/></vscConverterStation>
    </voltageLevel>
    <voltageLevel id="L" nominalV="100" topologyKind="BUS_BREAKER">
      <busBreakerTopology><bus id="B"/></busBreakerTopology>
      <battery id="A" targetP="20" targetQ="5" minP="-50" maxP="50" bus="B" connectableBus="B">
        <minMaxReactiveLimits minQ="-20" maxQ="20"/></battery>
      <load id="D" loadType="UNDEFINED" p0="90" q0="20" bus="B" connectableBus="B"/>
      <staticVarCompensator id="V" bMin="-0.001" bMax="0.002" voltageSetpoint="102"
          regulationMode="VOLTAGE" bus="B" connectableBus="B"/>
      <lccConverterStation id="C2" lossFactor="0" powerFactor="0.8" bus="B" connectableBus="B"/>
    </voltageLevel>
    <twoWindingsTransformer id="T" r="0.2" x="10" g="0" b="0" ratedU1="400" ratedU2="100"
        voltageLevelId1="H" bus1="Höhe" connectableBus1="Höhe"
        voltageLevelId2="L" bus2="B" connectableBus2="B">
      <ratioTapChanger lowTapPosition="0" tapPosition="1" loadTapChangingCapabilities="true"
          regulating="false">
        <step r="0" x="0" g="0" b="0" rho="0.8"/><step r="0" x="0" g="0" b="0" rho="1"/>
        <step r="0" x="0" g="0" b="0" rho="1.25"/></ratioTapChanger>
    </twoWindingsTransformer>
  </substation>
  <hvdcLine id="DC" r="0" nominalV="200" convertersMode="SIDE_1_INVERTER_SIDE_2_RECTIFIER"
      activePowerSetpoint="8" maxP="50" converterStation1="C1" converterStation2="C2"/>
</network>
"""


def pandapower_file(**more):
    """A 110/20 kV transformer with a 150° shift, feeding a ring."""
    line = {"length_km": 4, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "c_nf_per_km": 300}
    line |= {"g_us_per_km": 0, "max_i_ka": 0.4, "df": 1, "parallel": 1}
    trafo = {"hv_bus": 0, "lv_bus": 1, "sn_mva": 25, "vn_hv_kv": 110, "vn_lv_kv": 20, "df": 1}
    trafo |= {"vk_percent": 12, "vkr_percent": 0.3, "pfe_kw": 30, "i0_percent": 1, "parallel": 1}
    trafo |= {"shift_degree": 150, "tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4}
    trafo |= {"tap_step_percent": 1.5, "tap_pos": -1, "tap_changer_type": "Ratio"}
    tables = {
        "bus": [{"vn_kv": kv} for kv in (110, 20, 20, 20, 20)],
        "ext_grid": [{"bus": 0, "vm_pu": 1.02, "va_degree": 0}],
        "trafo": [trafo],
        "line": [line | {"from_bus": a, "to_bus": b} for a, b in ((2, 3), (3, 4), (4, 2))],
        "load": [{"bus": 4, "p_mw": 6, "q_mvar": 2, "scaling": 1}],
        "shunt": [{"bus": 3, "p_mw": 0, "q_mvar": -0.5, "vn_kv": 20, "step": 1, "max_step": 3}],
        "switch": [
            {"bus": 1, "element": 2, "et": "b", "closed": True},
            {"bus": 4, "element": 2, "et": "l", "closed": False},
        ],
    }
    net = {"sn_mva": 1, "f_hz": 50, "name": "ring", "version": "3.0.0", "format_version": "3.0.0"}
    for name, rows in (tables | more).items():
        data = [[*row.values(), True] for row in rows]
        frame = {"columns": [*rows[0], "in_service"], "index": list(range(len(rows))), "data": data}
        net[name] = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
        net[name]["_object"] = json.dumps(frame)
    return json.dumps(
        {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}
    )


def rawx_file(**changes):
    """A wind machine, a VSC line, a corrected impedance, and a bus that a switch splits."""
    tables = {
        "caseid": [{"ic": 0, "sbase": 100, "rev": 35, "xfrrat": 0, "nxfrat": 1}],
        "bus": [
            {"ibus": n, "name": f"St Anne's {n}", "baskv": 230, "ide": max(4 - n, 1)}
            for n in range(1, 5)
        ],
        "load": [{"ibus": n, "loadid": "1", "pl": 50, "ql": 20} for n in (3, 4)],
        "generator": [
            {"ibus": 1, "machid": "1", "pg": 0, "vs": 1.02, "wmod": None, "wpf": None},
            {"ibus": 2, "machid": "1", "pg": 40, "vs": 1.0, "wmod": 3, "wpf": 0.8},
        ],
        "acline": [
            {"jbus": b, "ibus": a, "ckt": "1", "rpu": 0.01, "xpu": 0.1, "rate1": 90}
            for a, b in ((1, 2), (1, 3), (2, 3))
        ],
        "transformer": [
            {"ibus": 3, "jbus": 4, "kbus": 0, "x1_2": 0.1, "windv1": 1.05, "tab1": 1},
        ],
        "impcor": [
            {"itable": 1, "tap": n / 10, "refact": n / 5, "imfact": 0} for n in range(6, 14)
        ],
        "vscdc": [
            {"name": "V", "rdc": 0, "ibus1": 1, "type1": 1, "mode1": 2, "dcset1": 200}
            | {"ibus2": 4, "type2": 2, "mode2": 1, "dcset2": 30, "acset2": 0.99}
        ],
        "sub": [{"isub": 1, "name": "S", "lati": 0, "long": 0, "srg": 0}],
        "subnode": [{"isub": 1, "inode": n, "name": "N", "ibus": 3, "stat": 1} for n in (1, 2)],
        "subswd": [
            {"isub": 1, "inode": 1, "jnode": 2, "swdid": "1", "name": "B", "type": 2, "stat": 0}
        ],
        "subterm": [
            {"isub": 1, "inode": node, "type": kind, "eqid": "1", "ibus": 3, "jbus": far}
            for node, kind, far in ((1, "L", None), (1, "B", 1), (2, "B", 2), (1, "2", 4))
        ],
    }
    network = {
        name: {"fields": list(rows[0]), "data": [list(row.values()) for row in rows]}
        for name, rows in (tables | changes).items()
    }
    return json.dumps({"network": network}, indent=1)
