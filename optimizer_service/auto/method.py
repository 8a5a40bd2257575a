"""What `varflow methods` says of `auto`. Importing this does not load CasADi."""

from optimizer_service.methods.parameters import Number, Tunable

AUTO = "auto"


class Auto(Tunable):
    summary = "Interior-point optimum, then real positions, few moves and outages"
    default_iterations = 200
    effort = Number(1.0, "Multiplies the solves spent on positions and on moves", 0, 100)
