"""Made-up pandapower nets, and `runpp` as their judge."""

import warnings

import numpy as np
import pandapower as pp


def random_net(seed):
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=10)
    a, b, c, d, e, f = (pp.create_bus(net, kv) for kv in (110, 110, 110, 20, 10, 20))
    pp.create_ext_grid(net, a, 1.02, 3, slack_weight=2)
    pp.create_gen(net, b, 20, 1.01, slack_weight=1, min_q_mvar=-60, max_q_mvar=60)
    for start, end in (a, b), (b, c):
        pp.create_line_from_parameters(
            net, start, end, rng.uniform(20, 50), 0.1, 0.4, 9, 0.5, df=0.9
        )
    pp.create_impedance(net, a, c, 0.02, 0.1, 100, bf_pu=0.01, bt_pu=0.02)
    taps = {"tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_step_percent": 1.5}
    taps |= {"tap_pos": int(rng.integers(-3, 4)), "tap_changer_type": "Ratio"}
    second = {"tap2_side": "hv", "tap2_neutral": 0, "tap2_pos": 1, "tap2_step_percent": 2}
    second |= {"tap2_step_degree": rng.choice([0, 60]), "tap2_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net,
        b,
        f,
        40,
        112,
        21,
        0.3,
        12,
        2,
        0.01,
        150,
        tap_side=rng.choice(["hv", "lv"]),
        **taps,
        **second,
    )
    pp.create_transformer3w_from_parameters(
        *(net, c, d, e, 110, 21, 10.5, 60, 40, 25, 11, 9, 14, 0.3, 0.3, 0.4, 3, 0.01, 0, 150),
        tap_side=rng.choice(["hv", "mv", "lv"]),
        tap_at_star_point=bool(rng.integers(2)),
        tap_step_degree=0,
        **taps,
    )
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 20, "const_z_q_percent": 60}
    pp.create_load(net, d, rng.uniform(5, 25), 6, **shares)
    pp.create_load(net, f, rng.uniform(5, 25), 8, scaling=0.9)
    pp.create_motor(net, e, 6, 0.85, efficiency_percent=95, loading_percent=80)
    pp.create_shunt(net, f, -2, step=1, max_step=3)
    if seed % 2:
        pp.create_xward(net, c, 3, 1, 1, -2, 3, 60, 1.0)
    return net


def runpp(path, **options):
    net = pp.from_json(str(path))
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50, **options)
    return net


def losses_mw(net):
    return sum(net[f"res_{name}"].pl_mw.sum() for name in ("line", "trafo", "trafo3w", "impedance"))


def full_net(seed):
    """`random_net` with one of every other AC element, and with no approximation."""
    net = random_net(2 * seed)
    g, h, i, j, k, m = (pp.create_bus(net, 110) for _ in range(6))
    for start, end in (2, g), (g, h), (h, i), (i, j), (j, 0), (k, 1):
        pp.create_line_from_parameters(net, start, end, 12, 0.1, 0.4, 9, 0.5, g_us_per_km=0.2)
    net.trafo["pfe_kw"], net.trafo["i0_percent"], net.trafo3w["pfe_kw"] = 40.0, 0.4, 50.0
    net.trafo3w["i0_percent"], net.shunt["p_mw"] = 0.5, 0.01
    # With an SVC, runpp starts flat, and finds no way across a vector group.
    net.trafo["shift_degree"], net.trafo3w["shift_lv_degree"] = 5.0, 5.0
    pp.create_sgen(net, g, 8, 2, min_q_mvar=-3, max_q_mvar=3, min_p_mw=0, max_p_mw=9)
    pp.create_storage(net, g, 2, 10, q_mvar=0.5)
    pp.create_ward(net, g, 3, 1, 1, -2)
    pp.create_xward(net, 2, 3, 1, 1, -2, 3, 60, 1.0)
    pp.create_asymmetric_load(net, h, 1, 2, 1.5, 0.2, 0.3, 0.1)
    pp.create_asymmetric_sgen(net, h, 0.5, 0.2, 0.3, 0.1, 0.1, 0.2)
    pp.create_svc(net, i, 100, -200, 1.01, 140)
    pp.create_ssc(net, j, 0.5, 30, 1.015)
    pp.create_dcline(net, k, h, 6, 2, 0.1, 1.01, 1.012, min_q_from_mvar=-50, max_q_from_mvar=50)
    pp.create_tcsc(net, g, k, 20, -200, 3, 140, controllable=False)
    pp.create_switch(net, g, m, "b")
    pp.create_switch(net, g, 2, "l")
    pp.create_load(net, m, 5, 1)
    return net
