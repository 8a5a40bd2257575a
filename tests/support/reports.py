"""One result of each kind, from files whose names and contents try to be markup."""

import varflow

HOSTILE = "<img src=x>&$a_1^$"


def hostile_study(folder):
    path = folder / f"{HOSTILE}.toml"
    path.write_text(
        'case = "ieee14"\n[controls.voltages]\nrange = [0.95, 1.1]\n'
        "[limits]\nload_voltage = [0.95, 1.1]\n"
    )
    return path


def every_kind(client, folder):
    study = varflow.load_study(hostile_study(folder))
    heavy = study.replace(load_scale=10.0)
    (folder / "units.csv").write_text(
        f"unit,pmin_mw,pmax_mw,a,b,c\n{HOSTILE},0,120,0,20,0.05\n{'long ' * 20},0,100,0,25,0.05\n"
    )
    units = varflow.load_units(folder / "units.csv", demand_mw=150)
    ceed30 = varflow.load_units("ceed30")
    quick = {"method": "cpso", "iterations": 40}
    return {
        "optimize": (study, client.optimize(study, trials=3, **quick)),
        "powerflow": (study, client.powerflow(study)),
        "unsolved": (heavy, client.powerflow(heavy)),
        "contingencies": (study, client.contingencies(study, study.controls.present - 0.06)),
        "loadability": (study, client.loadability(study)),
        "dispatch": (units, client.dispatch(units, **quick)),
        "front": (ceed30, client.dispatch_front(ceed30, 3, **quick)),
        "compare": (study, client.compare(study, ["pso", "cpso"], trials=2, max_evaluations=2000)),
    }
