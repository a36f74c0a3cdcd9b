"""Write a model, in one of its spellings, as a job."""

import math
import re

from parspm.inputs.toml_text import as_toml
from reference.composed.records import WEIGHT, Place

IDLE = "idle"
#: The name of the model's own state, where a spelling names its states.
STATE = "z"
#: Each group that is not closed starts with this many members.
INITIAL = 0.5
_AT = {Place.ZERO: 0, Place.INSIDE: "L/5", Place.SAME: "x", Place.HALF: "x/2"}
_KERNELS = {
    Place.NEAR: {"kernel": "exp(-((y - x)/(L/8))^2)", "support": ["x - 3*L/4", "x + 3*L/4"]},
    Place.SPREAD: {"kernel": "y*(L - y)^2", "support": [0, "L"]},
}


def job_of(model, spelling):
    """Return the `parameters` and the `model` of a job."""
    species = {name: _species(model, group, spelling) for name, group in model.groups.items()}
    gains = {name: [rate for rate, _ in model.groups[name].immigration] for name in spelling.variables}
    losses = {name: list(group.deaths) for name, group in model.groups.items()}
    for index, flow in enumerate(model.flows):
        _write_flow(index, flow, spelling, species, gains, losses)
    environment = {}
    for name, group in model.groups.items():
        if name in spelling.variables:
            rate = f"{' + '.join(gains[name]) or 0} - ({' + '.join(losses[name]) or 0})*{group.number}"
            environment[group.number] = {"rate": rate, "initial": _initial_number(model, group)}
            del species[name]
        elif losses[name]:
            species[name]["mortality"] = " + ".join(losses[name])
    formulas = repr([species, environment])
    for name, keys in species.items():
        if f"N_{name}" in formulas:
            keys.setdefault("integrals", {})[f"N_{name}"] = "1"
    parameters = dict(model.parameters)
    if idle := spelling.idle_species:
        species[IDLE], parameters["b_idle"] = _idle_species(idle), idle.birth
    if spelling.idle_state:
        species = {name: _with_named_states(name, keys, spelling.idle_state) for name, keys in species.items()}
    keys = {"species": species} | ({"environment": environment} if environment else {})
    return {"parameters": parameters, "model": keys}


def _initial_number(model, group):
    """The members of a closed community share its total equally."""
    for names in model.closed:
        if group.name in names:
            return f"total_{names[0]}/{len(names)}"
    return INITIAL


def _species(model, group, spelling):
    """Write all but the group's deaths and flows."""
    number = _initial_number(model, group)
    keys = {"domain": [0, 1], "initial": {"positions": [0], "masses": [number]}}
    if group.is_structured:
        upper = spelling.upper_ends.get(group.name, "L" if group.is_bounded else math.inf)
        keys["domain"] = [spelling.lower_ends.get(group.name, 0), upper]
        keys["initial"] = {"density": f"{number}/L", "support": [0, "L"]}
        keys["integrals"] = {group.weighted: WEIGHT}
    keys |= {key: rate for key, rate in (("growth", group.growth), ("diffusion", group.diffusion)) if rate}
    for name, (key, formula) in group.sums.items():
        keys.setdefault(key, {})[name] = formula
    for rate, place in group.immigration:
        where = {"rate": rate, "at": _AT[place]} if place.is_fixed else {"density": f"{rate}/L", "support": [0, "L"]}
        keys.setdefault("immigration", []).append(where)
    return keys


def _write_flow(index, flow, spelling, species, gains, losses):
    """Add a flow to the keys of the `species`, to the `gains` of variables, and to the `losses` per individual."""
    source, target = species[flow.source], species[flow.target]
    where = {"into": flow.target} | (_KERNELS.get(flow.place) or {"at": _AT[flow.place]})
    is_summed = index in spelling.as_immigration or not spelling.variables.isdisjoint([flow.source, flow.target])
    if flow.removes and not (is_summed or index in spelling.as_births):
        trigger = {"rate": flow.rate} if flow.rate else {"when": "x >= L"}
        source.setdefault("transfers", []).append(trigger | where | ({"count": flow.count} if flow.count > 1 else {}))
        return
    if flow.removes:
        losses[flow.source].append(flow.rate)
    offspring = flow.rate if flow.count == 1 else f"{flow.count}*{flow.rate}"
    if index in spelling.as_negative_deaths:
        losses[flow.source].append(f"(-{offspring})")
    elif not is_summed:
        source.setdefault("births", []).append({"rate": offspring} | where)
    else:
        total = f"{offspring}*N_{flow.source}"
        if flow.source not in spelling.variables:
            total = f"flow{index}"
            source.setdefault("integrals", {})[total] = offspring
        if flow.target in spelling.variables:
            gains[flow.target].append(total)
        else:
            target.setdefault("immigration", []).append({"rate": total, "at": _AT[flow.place]})


def _idle_species(idle):
    keys = {"domain": [0, math.inf], "growth": "1"} if idle.has_age else {"domain": [0, 1]}
    keys |= {"mortality": "1 + N_idle", "integrals": {"N_idle": "1"}, "births": [{"rate": "b_idle", "at": 0}]}
    return keys | {"initial": {"positions": [0], "masses": [INITIAL]}}


def _renamed(value, other):
    """Replace `x` by the named state, and `y` by `other`, in all the formulas of a value."""
    if isinstance(value, dict):
        return {key: _renamed(item, "new_z" if key == "kernel" else other) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item, other) for item in value]
    return re.sub(r"\by\b", other, re.sub(r"\bx\b", STATE, value)) if isinstance(value, str) else value


def _with_named_states(name, keys, aging):
    """Name the species' state. The species `aging` also gets the time since arrival, on which nothing depends."""
    keys = _renamed(keys, "other_z")
    keys["states"] = {STATE: {key: keys.pop(key) for key in ("domain", "growth", "diffusion") if key in keys}}
    if name == aging:
        keys["states"]["age"] = {"domain": [0, math.inf], "growth": 1}
    for key in ("larger", "smaller"):
        if key in keys:
            keys[key] = {sum_name: {"weight": weight, "by": STATE} for sum_name, weight in keys[key].items()}
    for entry in [keys["initial"], *keys.get("immigration", []), *keys.get("births", []), *keys.get("transfers", [])]:
        age = {"age": 0} if entry.get("into", name) == aging else {}
        if "positions" in entry:
            entry["positions"] = [{STATE: 0} | age]
        elif "at" in entry:
            entry["at"] = {STATE: entry["at"]} | age
        elif "density" in entry:
            entry["support"] = {STATE: entry["support"]} | age
        else:
            entry |= {"support": {STATE: entry["support"]}} | ({"at": age} if age else {})
    return keys


def as_job_file(job):
    """Return the text of a job file, with a section for each species."""
    sections = {"": {key: value for key, value in job.items() if key != "model"}}
    sections |= {f"[model.species.{name}]": keys for name, keys in job["model"]["species"].items()}
    if "environment" in job["model"]:
        sections["[model.environment]"] = job["model"]["environment"]
    lines = []
    for heading, keys in sections.items():
        lines += [heading, *(f"{key} = {as_toml(value)}" for key, value in keys.items())]
    return re.sub(r'"(\w+)" =', r"\1 =", "\n".join(lines)).replace("Infinity", "inf").strip() + "\n"
