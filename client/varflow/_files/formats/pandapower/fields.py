"""What becomes of each table, column and stored option of a pandapower net."""

from varflow._files.formats.fields import Fields

_DESCRIPTIVE = (
    "id type std_type geo coords description controllable "
    # SimBench and pandapower's converters add these.
    "subnet voltLvl profile phys_type substation origin_id origin_class terminal terminal_bus "
    "terminal_from terminal_to terminal_hv terminal_mv terminal_lv chr_name for_name sernum "
    "equipment folder_id uuid"
)
_DISPATCH = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_TAP = "tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos"
_TAP_KIND = (
    "tap_changer_type tap_phase_shifter tap_dependency_table id_characteristic_table "
    "tap_dependent_impedance"
)
_CURVE = "reactive_capability_curve id_q_capability_characteristic"
_PHASES = "p_a_mw q_a_mvar p_b_mw q_b_mvar p_c_mw q_c_mvar scaling"
_PHASE_RATINGS = "sn_mva sn_a_mva sn_b_mva sn_c_mva current_source"
_WARD = "bus ps_mw qs_mvar pz_mw qz_mvar"
_REACTOR = "x_l_ohm x_cvar_ohm thyristor_firing_angle_degree"
_WEATHER = (
    "tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m emissivity "
    "air_temperature_degree_celsius reference_temperature_degree_celsius solar_absorptivity "
    "solar_radiation_w_per_sq_m r_theta_kelvin_per_mw mc_joule_per_m_k"
)
"""Only the option tdpf uses these, and that has its own warning."""
_SIMBENCH_TAPS = "autoTap autoTapSide autoTapSetp"


def _each_winding(names: str) -> str:
    return " ".join(names.replace("@", side) for side in ("hv", "mv", "lv"))


def _element(modelled: str, irrelevant: str = "", **approximated: str) -> Fields:
    shared = " ".join(word for word in _DESCRIPTIVE.split() if word not in modelled.split())
    return Fields(f"name in_service {modelled}", f"{shared} {irrelevant}", approximated)


FIELDS = {
    "bus": _element("vn_kv zone min_vm_pu max_vm_pu substation"),
    "load": _element(
        "bus p_mw q_mvar scaling const_z_percent const_i_percent const_z_p_percent "
        "const_i_p_percent const_z_q_percent const_i_q_percent",
        f"sn_mva zone {_DISPATCH}",
    ),
    "motor": _element(
        "bus pn_mech_mw loading_percent efficiency_percent cos_phi scaling",
        "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "asymmetric_load": _element(f"bus {_PHASES}", _PHASE_RATINGS),
    "asymmetric_sgen": _element(f"bus {_PHASES}", _PHASE_RATINGS),
    "sgen": _element(
        f"bus p_mw q_mvar scaling {_DISPATCH} {_CURVE}",
        # pandapower interpolates between a curve's points, whatever its style.
        "curve_style sn_mva k rx current_source generator_type lrc_pu max_ik_ka kappa",
    ),
    "gen": _element(
        f"bus p_mw vm_pu scaling slack slack_weight min_vm_pu max_vm_pu {_DISPATCH} {_CURVE}",
        "curve_style sn_mva vn_kv xdss_pu rdss_ohm rdss_pu cos_phi power_station_trafo pg_percent",
    ),
    "ext_grid": _element(
        f"bus vm_pu va_degree slack_weight {_DISPATCH}",
        "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max r0x0_min x0x_min "
        "p_disp_mw q_disp_mvar sn_mva",
    ),
    "storage": _element(
        "bus p_mw q_mvar scaling",
        f"sn_mva soc_percent min_e_mwh max_e_mwh efficiency_percent {_DISPATCH} "
        "self-discharge_percent_per_day",
    ),
    "shunt": _element(
        "bus p_mw q_mvar vn_kv step max_step step_dependency_table id_characteristic_table"
    ),
    "ward": _element(_WARD),
    "xward": _element(
        f"{_WARD} r_ohm x_ohm vm_pu", slack_weight="an xward takes no part in a distributed slack"
    ),
    "svc": _element(f"bus {_REACTOR} set_vm_pu controllable min_angle_degree max_angle_degree"),
    "ssc": _element("bus r_ohm x_ohm set_vm_pu vm_internal_pu controllable", "va_internal_degree"),
    "tcsc": _element(
        f"from_bus to_bus {_REACTOR} controllable", "set_p_to_mw min_angle_degree max_angle_degree"
    ),
    "dcline": _element(
        "from_bus to_bus p_mw loss_percent loss_mw vm_from_pu vm_to_pu min_q_from_mvar "
        "max_q_from_mvar min_q_to_mvar max_q_to_mvar",
        "min_p_mw max_p_mw",
    ),
    "line": _element(
        "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel "
        "max_i_ka df max_loading_percent temperature_degree_celsius alpha",
        f"r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree {_WEATHER}",
    ),
    "impedance": _element(
        "from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva",
        "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "switch": _element("bus element et closed z_ohm", in_ka="the ratings of switches are not held"),
    "trafo": _element(
        f"hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent {_TAP} "
        f"{_TAP_KIND} shift_degree parallel df max_loading_percent tap2_side tap2_neutral tap2_pos "
        "tap2_step_percent tap2_step_degree tap2_changer_type tap2_phase_shifter "
        "leakage_resistance_ratio_hv leakage_reactance_ratio_hv vk_percent_characteristic "
        "vkr_percent_characteristic",
        "vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group xn_ohm rn_ohm "
        f"pt_percent oltc power_station_unit tap2_min tap2_max {_SIMBENCH_TAPS}",
    ),
    "trafo3w": _element(
        _each_winding("@_bus sn_@_mva vn_@_kv vk_@_percent vkr_@_percent")
        + f" {_each_winding('vk_@_percent_characteristic vkr_@_percent_characteristic')} pfe_kw "
        f"i0_percent shift_mv_degree shift_lv_degree {_TAP} {_TAP_KIND} tap_at_star_point "
        "max_loading_percent loss_side",
        _each_winding("vk0_@_percent vkr0_@_percent")
        + f" vector_group vk0_x vkr0_x {_SIMBENCH_TAPS}",
    ),
}
READ_ON_DEMAND = (
    *("trafo_characteristic_table", "shunt_characteristic_table", "characteristic"),
    *("q_capability_characteristic", "controller", "poly_cost"),
)
"""These tables matter only through the elements that refer to them."""
CONVERTERS = "vsc", "vsc_stacked", "vsc_bipolar"
DC_TABLES = "bus_dc", "line_dc", "source_dc", "load_dc"
"""They reach the AC grid only through the converters, which stand at their solved powers."""
IRRELEVANT_TABLES = (
    *("measurement", "group", "pwl_cost", "bus_geodata", "line_geodata", "bus_dc_geodata"),
    *("line_dc_geodata", "substation", "loadcases", "output_writer", "protection"),
    *("q_capability_curve_table", "trafo_characteristic_spline", "shunt_characteristic_spline"),
)

OPTIONS = Fields(
    "calculate_voltage_angles trafo_model trafo_loading trafo3w_losses switch_rx_ratio "
    "enforce_q_lims enforce_p_lims voltage_depend_loads consider_line_temperature "
    "distributed_slack neglect_open_switch_branches",
    "algorithm init init_vm_pu init_va_degree init_results max_iteration tolerance_mva numba "
    "lightsim2grid recycle v_debug check_connectivity mode ac copy_constraints_to_ppc use_umfpack "
    "permc_spec only_v_results tdpf_delay_s tdpf_update_r_theta",
    {
        "tdpf": "resistances do not follow the temperatures that the flows cause",
        "run_control": "the net's controllers do not act",
        "delta delta_q": "Q limits are not widened by the option delta",
    },
)
