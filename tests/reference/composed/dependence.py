"""Draw how rates depend on the state, on the populations, and on resources and predators."""

from reference.composed.records import WEIGHT, Flow, Group, Place, Term


def jump(draft, group, below, above):
    draft.uses(Term.JUMP)
    return f"where(x < {draft.parameter(f'edge_{group.name}', 0.4, 1.2)}, {below}, {above})"


def shaped(draft, group, rate):
    """Let the rate vary with the state, between 0 and 1.5 times its value."""
    if not group.is_structured:
        return rate
    shape = draft.pick({"flat": 3, "rising": 3, "falling": 1, "jump": 1.5})
    if shape == "rising":
        return f"{rate}*1.5*x^2/(0.5 + x^2)"
    if shape == "falling":
        return f"{rate}*(0.3 + 1/(1 + x^2))"
    return f"{rate}*{jump(draft, group, 0, 1)}" if shape == "jump" else rate


def add_feedbacks(draft):
    """Bound every population that multiplies, and then add feedbacks that nothing requires."""
    model = draft.model
    populations = list(model.groups.values())
    fed = _add_resource(draft, draft.pick(populations)) if draft.chance(0.3) else None
    for group in populations:
        multiplying = [flow for flow in model.flows_from(group) if flow.multiplies]
        births = [flow for flow in multiplying if not flow.removes]
        if births and draft.chance(0.25):
            draft.uses(Term.ALLEE)
            half = draft.parameter(f"allee_{group.name}", 0.05, 0.4)
            for birth in births:
                birth.rate += f"*{group.number}/({half} + {group.number})"
        if multiplying == births and group is fed:
            continue
        if births and multiplying == births and draft.chance(0.35):
            damping = f"exp(-{_crowding(draft, group, group, ranked=False)})"
            for birth in births:
                birth.rate += f"*{damping}"
        elif multiplying:
            group.deaths.append(_crowding(draft, group, group))
    mortal = [group for group in populations if group.deaths]
    if mortal and draft.chance(0.25):
        _add_predator(draft, draft.pick(mortal))
    # Without any feedback the model would be linear, and asked another question.
    is_linear = not model.terms & {Term.INTEGRAL, Term.INTERACTION, Term.HIERARCHY, Term.MASS_ACTION, Term.FREQUENCY}
    for group in populations:
        if (is_linear and group is populations[0]) or draft.chance(0.3):
            _add_influence(draft, group, draft.pick(populations))


def _crowding(draft, group, crowd, ranked=True):
    """Return a formula for what a member of `group` feels of `crowd`, which is proportional to the crowd's number."""
    kinds = {Term.INTEGRAL: 5}
    if group.is_structured and crowd.is_structured:
        kinds |= {Term.INTERACTION: 1.5, Term.NESTED: 1.5} | ({Term.HIERARCHY: 4} if ranked else {})
    kind, name = draft.pick(kinds), crowd.name
    draft.uses(kind)
    strength = draft.parameter(f"c_{group.name}", 0.4, 1.5)
    if kind is Term.INTEGRAL:
        return f"{strength}*{draft.pick([crowd.number, crowd.weighted])}"
    if kind is Term.HIERARCHY:
        key = draft.pick({"larger": 3, "smaller": 1})
        crowd.sums[f"{key}_{name}"] = key, WEIGHT
        return f"{strength}*{key}_{name}"
    draft.uses(Term.INTERACTION)
    if f"near_{name}" not in crowd.sums:
        width = draft.parameter(f"width_{name}", 0.7, 2)
        crowd.sums[f"near_{name}"] = "interactions", f"exp(-((x - y)/{width})^2)"
    if kind is Term.INTERACTION:
        return f"{strength}*near_{name}"
    crowd.sums[f"risk_{name}"] = "interactions", f"(0.5 + 1/(1 + near_{name}))/(1 + (x - y)^2/L^2)"
    return f"{strength}*risk_{name}"


def _add_influence(draft, group, crowd):
    """Let a crowd slow the group's growth, kill its members, or change the rate of one of its flows."""
    flows = [flow for flow in draft.model.flows_from(group) if flow.rate]
    effects = {"growth": 3 * (group.kind is Term.SIZE), "death": len(group.deaths) > 0, "flow": len(flows) > 0}
    effect, felt = draft.pick(effects), _crowding(draft, group, crowd)
    if effect == "death":
        group.deaths.append(felt)
        return
    if effect == "growth" and "larger" in felt and draft.chance(0.5):  # a canopy
        draft.uses(Term.JUMP)
        factor = f"where({felt} < {draft.parameter(f'canopy_{group.name}', 0.1, 0.5)}, 1, 0.4)"
    else:
        factor = draft.pick([f"(0.3 + 0.7/(1 + {felt}))", f"(2 - 1.5/(1 + ({felt})^2))"])
    if effect == "growth":
        group.growth += f"*{factor}"
    else:
        draft.pick(flows).rate += f"*{factor}"


def _add_resource(draft, consumer):
    """The consumer's births need the resource, which bounds them. It may also speed up growth or a transfer."""
    draft.uses(Term.RESOURCE)
    resource = draft.model.groups["R"] = Group("R", Term.RESOURCE)
    if draft.chance(0.5):
        resource.immigration.append((draft.parameter("in_R", 0.7, 2), Place.ZERO))
        resource.deaths.append(draft.parameter("mu_R", 0.4, 1))
    else:
        draft.model.flows.append(Flow("R", "R", draft.parameter("b_R", 0.7, 2), Place.ZERO, removes=False))
        resource.deaths.append(f"{draft.parameter('c_R', 0.3, 1)}*N_R")
    satiation = f"(1 + {draft.parameter('h_R', 0.2, 1.5)}*N_R)"
    resource.deaths.append(f"{draft.parameter('a_R', 0.5, 2)}*{consumer.weighted}/{satiation}")
    flows = [flow for flow in draft.model.flows_from(consumer) if flow.rate]
    births = [flow for flow in flows if not flow.removes]
    for birth in births:
        birth.rate += f"*N_R/{satiation}"
    if consumer.kind is Term.SIZE:
        consumer.growth += "*(0.4 + N_R/(1 + N_R))"
    elif flows and not births:
        draft.pick(flows).rate += "*(0.4 + N_R/(1 + N_R))"
    return consumer


def _add_predator(draft, prey):
    draft.uses(Term.PREDATOR)
    draft.model.groups["P"] = Group("P", Term.PREDATOR, deaths=[draft.parameter("mu_P", 0.15, 0.6)])
    satiation = f"(1 + {draft.parameter('h_P', 0.1, 1.5)}*{prey.weighted})"
    attack = draft.parameter("a_P", 0.5, 2) + (f"*{WEIGHT}" if prey.is_structured else "")
    prey.deaths.append(f"{attack}*N_P/{satiation}")
    rate = f"{draft.parameter('b_P', 0.5, 2)}*{prey.weighted}/{satiation}"
    draft.model.flows.append(Flow("P", "P", rate, Place.ZERO, removes=False))
