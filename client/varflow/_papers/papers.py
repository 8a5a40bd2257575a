"""What the papers report. These figures are only shown: no search sees them."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class GridClaim:
    study: str
    method: str
    loss_mw: float | None
    settings: tuple[float, ...] = ()
    """As printed, in the order of the study's controls."""
    load_scale: float = 1.0
    margins_mw: tuple[float, float] | None = None
    """The weakest bus's whole load at the nose, before and after."""
    max_evaluations: int = 12_500
    population: int | None = None
    voltage_pu: tuple[float, float] | None = None
    """The band that the paper evidently allowed every bus, if it is wider than the study's."""


@dataclass(frozen=True)
class DispatchClaim:
    units: str
    method: str
    weight: float
    objective: float
    output_mw: tuple[float, ...] = ()


@dataclass(frozen=True)
class Paper:
    citation: str
    trials: int
    grids: tuple[GridClaim, ...] = ()
    dispatches: tuple[DispatchClaim, ...] = ()
    voltage_profile: float = 0.0
    """Its weight beside the losses in MW."""
    weakest_bus: dict[str, int] = field(default_factory=dict)
    note: str = ""


def _row(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split()))


_HUSSAIN = Paper(
    "Hussain, Abdullah and Neda, Improvement of Reactive Power Dispatch by Using Hybrid "
    "Intelligent Optimization Technique Based on Chaotic and PSO Algorithm",
    trials=30,
    grids=(
        GridClaim("ieee14", "cpso", 12.243, _row("1.1 1.087 1.058 1.095 1.1 .975 .975 1.018 18.6")),
        GridClaim(
            "ieee14", "pso", 12.315, _row("1.1 1.086 1.056 1.067 1.06 1.019 .988 1.008 18.5")
        ),
        GridClaim(
            "ieee30",
            "cpso",
            16.01,
            _row("1.1 1.086 1.052 1.059 1.083 1.1  1.008 .993 1.024 .987  7.7 12.3"),
        ),
        GridClaim(
            "ieee30",
            "pso",
            16.25,
            _row("1.1 1.072 1.038 1.048 1.058 1.08  .987 1.015 1.009 1.012  7.7 12.8"),
        ),
    ),
)

_ADETONA = Paper(
    "Adetona, John and Umar, Optimal Reactive Power Dispatch Using Improved Chaotic PSO "
    "Algorithm with the Wingbeat Frequency",
    trials=30,
    grids=(
        GridClaim("ieee14", "icpso", 12.26, _row("1.1 1.09 1.06 1.1 1.1  .98 .98 1.01  19.99")),
        GridClaim("ieee14", "pso", 12.275, _row("1.1 1.08 1.05 1.03 1.03  1.02 1.01 1.02  20")),
        GridClaim(
            "ieee30",
            "icpso",
            15.977,
            _row("1.1 1.09 1.05 1.06 1.09 1.1  1.01 .99 .99 .97  11.61 12.76"),
        ),
        GridClaim(
            "ieee30",
            "pso",
            16.258,
            _row("1.1 1.06 1.04 1.08 1.04 1.05  1.02 1.06 1.04 1.02  14.3 12.4"),
        ),
    ),
)

_GAJIC = Paper(
    "Gajić, Arsić and Jevtić, An Improved PSOGSA Algorithm Using Chaotic Maps for Solving the "
    "Combined Economic and Emission Dispatch Problem",
    trials=30,
    dispatches=(
        DispatchClaim(
            "ceed30",
            "cpsogsa",
            1.0,
            635.82043473,
            _row("4.99963 12.39288 83.53982 74.81549 79.80016 29.73322"),
        ),
        DispatchClaim("ceed30", "psogsa", 1.0, 635.83940325),
        DispatchClaim("ceed30", "msa", 1.0, 635.82880914),
        DispatchClaim(
            "ceed30",
            "cpsogsa",
            0.5,
            430.85141375,
            _row("4.99999 18.65873 79.92917 74.81325 78.08865 28.86638"),
        ),
        DispatchClaim("ceed30", "psogsa", 0.5, 430.85252874),
        DispatchClaim("ceed30", "msa", 0.5, 430.85498752),
        DispatchClaim(
            "ceed30",
            "cpsogsa",
            0.0,
            194.17851,
            _row("41.09248 46.3668 54.44145 39.03722 54.44575 51.54931"),
        ),
        DispatchClaim("ceed30", "psogsa", 0.0, 194.17851),
        DispatchClaim("ceed30", "msa", 0.0, 194.17851),
    ),
)

_LENIN = Paper(
    "Lenin, Coalesced Algorithm for Solving Reactive Power Problem",
    trials=10,
    grids=(
        GridClaim(
            "ieee57",
            "pcoa-outlook",
            22.12,
            # One ratio is printed for each of 4-18 and 24-25. Both circuits take it.
            _row(
                "1.1 1.041 1.04 1.031 1.03 1.012 1.02  1.01 1.01 1.06 .88 .88 .881 1.062 .881 "
                "1.022 1.04 .91 1.021 1.06 .91 .9 .95 .95  6.7 20 4.7"
            ),
            max_evaluations=100_000,
            voltage_pu=(0.9, 1.1),
        ),
        GridClaim("ieee118", "pcoa-outlook", 117.84, max_evaluations=100_000),
    ),
)

_GRADE_MARGINS_MW = {
    ("ieee30", 0.5): (50.8603, 56.9762),
    ("ieee30", 1.0): (48.1380, 56.3519),
    ("ieee30", 1.5): (44.9522, 53.6189),
    ("ieee57", 0.5): (28.4611, 29.5366),
    ("ieee57", 1.0): (23.2494, 32.4625),
    ("ieee57", 1.5): (44.9522, 53.6189),
}
_GRADE = Paper(
    "Application of Grade Algorithm Based Approach along with PV Analysis for Enhancement of "
    "Power System Performance (2016)",
    trials=3,
    grids=tuple(
        GridClaim(
            study,
            method,
            None,
            load_scale=load_scale,
            margins_mw=margins if method == "grade" else None,
            max_evaluations={"ieee30": 24_000, "ieee57": 54_000}[study],
            population=None if method == "grade" else 150,  # Near GRADE's 120 and 270.
        )
        for (study, load_scale), margins in _GRADE_MARGINS_MW.items()
        for method in ("grade", "firefly", "pso")
    ),
    voltage_profile=1.0,
    weakest_bus={"ieee30": 30, "ieee57": 31},
    note="The paper does not give its optimised losses, settings or weights. "
    "The objective here is losses in MW plus the profile term in p.u. Its 57-bus margins at "
    "150% load repeat the 30-bus ones.",
)

PAPERS = {
    "hussain": _HUSSAIN,
    "adetona": _ADETONA,
    "gajic": _GAJIC,
    "lenin": _LENIN,
    "grade": _GRADE,
}
