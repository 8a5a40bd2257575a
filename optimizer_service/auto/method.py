"""What `varflow methods` says of `auto`. Importing this does not load CasADi."""

from optimizer_service.population.parameters import Number, Tunable

AUTO = "auto"


class Auto(Tunable):
    summary = "Interior-point optimum, then real positions, few moves and outages"
    default_iterations = 200
    effort = Number(1.0, "Multiplies the work spent on positions and on moves", 0, 100)
