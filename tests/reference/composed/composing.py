"""Draw the graph of a model: its populations, and the births, transfers and immigration that link them.

Rates and numbers are of order 1. The only steering is towards models that have isolated stationary states.
"""

import random

from reference.composed import dependence
from reference.composed.records import Draft, Flow, Group, Place, Term

#: The weights of the numbers of populations in each community of a model.
LAYOUTS = {(1,): 3, (2,): 6, (3,): 3, (1, 1): 2, (2, 1): 4, (2, 2): 2}
KINDS = {Term.AGE: 3, Term.SIZE: 3, Term.COMPARTMENT: 3, Term.TRAIT: 1}


def compose(seed, number):
    """Return the model of one case, which depends on nothing else."""
    draft, names = Draft(random.Random(f"model {seed} {number}")), iter("ABCD")
    draft.parameter("L", 1.5, 4)
    for size in draft.pick(LAYOUTS):
        members = [_population(draft, next(names)) for _ in range(size)]
        if (size > 1 or members[0].is_structured) and draft.chance(0.25):
            _close(draft, members)
        else:
            _open(draft, members)
    dependence.add_feedbacks(draft)
    return draft.model


def _population(draft, name):
    group = draft.model.groups[name] = Group(name, draft.pick(KINDS))
    draft.uses(group.kind)
    if not group.is_structured:
        return group
    group.is_bounded = draft.chance(0.6)
    draft.uses(Term.BOUNDED if group.is_bounded else Term.UNBOUNDED)
    if group.kind is Term.AGE:
        group.growth = "1"
    elif group.kind is Term.SIZE:
        laws = ["1/(1 + x^2/L^2)", "(1 + x/L)", "(1 - x/L)"] if group.is_bounded else ["1/(1 + x^2/L^2)", "1"]
        law = draft.pick(laws)
        group.growth, group.saturates = f"{draft.parameter(f'g_{name}', 0.5, 2)}*{law}", law == "(1 - x/L)"
        if draft.chance(0.15):
            group.growth += f"*{dependence.jump(draft, group, 0.5, 1)}"
    if group.kind is not Term.AGE and draft.chance(0.35):
        draft.uses(Term.DIFFUSION)
        group.diffusion = draft.parameter(f"D_{name}", 0.02, 0.2)
    return group


def _open(draft, members):
    """Everyone dies. The first member is born or immigrates, and each of the others comes from an earlier one."""
    first = members[0]
    for group in members:
        _add_mortality(draft, group)
    is_born = draft.chance(0.8)
    if is_born:
        _add_birth(draft, draft.pick(members), first)
    if not is_born or draft.chance(0.2):
        _add_immigration(draft, first)
    for k, group in enumerate(members[1:], 1):
        source, way = draft.pick(members[:k]), draft.pick({"infection": 5, "transfer": 4, "birth": 1})
        if way == "infection":
            _add_infection(draft, source, group, members)
        elif way == "transfer":
            _add_transfer(draft, source, group)
        else:
            _add_birth(draft, source, group)
    for group in members:
        if group.kind is Term.TRAIT and draft.chance(0.7):
            _add_birth(draft, group, group, Place.SAME)
        if draft.chance(0.4):
            _add_transfer(draft, group, draft.pick(members), may_divide=True)


def _close(draft, members):
    """Nobody is born or dies, and transfers lead round all the members, of which only the first can be infected.

    With two that could wait for an infection for ever, there would be a whole line of stationary states.
    """
    draft.uses(Term.CLOSED)
    draft.model.closed.append([group.name for group in members])
    draft.parameter(f"total_{members[0].name}", 0.7, 3)
    is_infected = len(members) > 1 and draft.chance(0.7)
    for group, following in zip(members, [*members[1:], members[0]], strict=True):
        if group is members[0] and is_infected:
            _add_infection(draft, group, following, members)
        else:
            _add_transfer(draft, group, following)
    for group in (group for group in members if group.is_structured):
        # The susceptible leave only by infection, so that there is a state without it.
        target = group if group is members[0] and is_infected else draft.pick(members)
        if group.grows and group.is_bounded and not group.saturates and not draft.model.has_threshold(group):
            _add_threshold(draft, group, target)
        # Renewal at a rate keeps a state from growing without end, and lets waves fade.
        place = _place(draft, None, target)
        _add_flow(draft, Flow(group.name, target.name, draft.parameter(f"r_{group.name}", 0.2, 1), place, True))


def _add_mortality(draft, group):
    draft.uses(Term.MORTALITY)
    name = group.name
    group.deaths.append(draft.parameter(f"mu_{name}", 0.15, 0.7))
    if group.kind is Term.TRAIT:
        strength, best = draft.parameter(f"s_{name}", 0.3, 1.5), draft.parameter(f"best_{name}", 0.4, 1.2)
        group.deaths.append(f"{strength}*(x - {best})^2")
    elif group.grows and draft.chance(0.4):
        group.deaths.append(dependence.shaped(draft, group, draft.parameter(f"m_{name}", 0.1, 0.8)))


def _add_immigration(draft, group):
    draft.uses(Term.IMMIGRATION)
    group.immigration.append((draft.parameter(f"in_{group.name}", 0.2, 1), _place(draft, None, group)))


def _place(draft, source, target):
    """Draw where newcomers start. Only with a `source` can that depend on the state that they come from."""
    if not target.is_structured:
        return Place.ZERO
    places = {Place.ZERO: 6, Place.INSIDE: 2, Place.SPREAD: 1} if target.grows else {Place.SPREAD: 2}
    if source and source.is_structured and (source.is_bounded or not target.is_bounded):
        if source is not target:
            places[Place.SAME] = 12
        elif target.grows:
            places[Place.HALF] = 2
        else:
            places[Place.NEAR] = 6
    return draft.pick(places)


def _add_flow(draft, flow):
    if flow.place in (Place.NEAR, Place.SPREAD):
        draft.uses(Term.KERNEL)
    elif flow.place.is_fixed and flow.rate:
        draft.uses(Term.TRANSFER if flow.removes else Term.BIRTH)
    elif flow.place is Place.SAME and flow.removes:
        draft.uses(Term.KEPT_STATE)
    if flow.count > 1:
        draft.uses(Term.COUNT)
    draft.model.flows.append(flow)


def _add_birth(draft, parent, target, place=None):
    rate = dependence.shaped(draft, parent, draft.parameter(f"b_{parent.name}", 1.2, 5))
    _add_flow(draft, Flow(parent.name, target.name, rate, place or _place(draft, parent, target), removes=False))


def _add_threshold(draft, source, target, count=1):
    draft.uses(Term.THRESHOLD)
    _add_flow(draft, Flow(source.name, target.name, "", _place(draft, None, target), True, count))


def _add_transfer(draft, source, target, may_divide=False):
    count = 2 if may_divide and draft.chance(0.6) else 1
    can_reach_the_end = source.grows and source.is_bounded and not source.saturates
    if can_reach_the_end and not draft.model.has_threshold(source) and draft.chance(0.6):
        _add_threshold(draft, source, target, count)
    else:
        rate = dependence.shaped(draft, source, draft.parameter(f"r_{source.name}", 0.3, 1.5))
        _add_flow(draft, Flow(source.name, target.name, rate, _place(draft, source, target), True, count))


def _add_infection(draft, source, target, members):
    """The infectious are the newly infected, a later stage or, as with a vector, members of an earlier community."""
    vectors = [group for group in draft.model.groups.values() if group not in members]
    stages = members[members.index(target) :]
    infectious = draft.pick(vectors) if vectors and draft.chance(0.3) else draft.pick(stages)
    rate = f"{draft.parameter(f'beta_{source.name}', 1, 6)}*{infectious.weighted}"
    if infectious in members and draft.chance(0.5):
        draft.uses(Term.FREQUENCY)
        everyone = [group.number for group in members]
        if not (draft.model.is_closed(source) or members[0].immigration):  # a share of nobody is undefined
            everyone.append(draft.parameter(f"few_{source.name}", 0.05, 0.3))
        rate += f"/({' + '.join(everyone)})"
    else:
        draft.uses(Term.MASS_ACTION)
    _add_flow(draft, Flow(source.name, target.name, rate, _place(draft, source, target), removes=True))
