"""What is wrong with transfers, pulses, diffusion or states is said when the job is read."""

import pytest

import parspm
from parspm.engine.validate import checked_tasks

ONE = {"domain": [0, 1], "growth": 1, "initial": "1", "integrals": {"N": "1"}}
LINE = {"domain": [0, 1], "growth": 1}
TWO = {"states": {"age": LINE, "size": LINE}, "initial": "1"}
FOUR = {"states": dict.fromkeys("abcd", LINE), "initial": 0}
APART = {"species": {"egg": {"states": {"age": LINE}, "initial": "1"}, "fish": TWO}}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ONE | {"mortality": "N(t - 2)"}, r'Write a delay as an age: .*when = "x >= 2"'),
        (ONE | {"transfers": [{"at": 0}]}, "either 'rate', or 'when'"),
        (ONE | {"transfers": [{"at": 0, "rate": 1, "when": "x > 1"}]}, "not both"),
        (ONE | {"transfers": [{"at": 0, "when": "x"}]}, "expected comparisons"),
        (ONE | {"transfers": [{"when": "x > 0.5"}]}, "give 'at' or 'into'"),
        (ONE | {"transfers": [{"at": 0, "rate": 1, "name": "N"}]}, "already defined"),
        (ONE | {"transfers": [{"at": 0, "when": "x > 1", "name": "mass"}]}, "'mass' is taken"),
        (ONE | {"outflow": "two words"}, "a name has"),
        (ONE | {"pulses": [{"times": [1]}]}, "say what the pulse does"),
        (ONE | {"pulses": [{"times": 1, "survival": 0.5}]}, "expected a list or"),
        (ONE | {"pulses": [{"times": ["N"], "survival": 0.5}]}, "cannot depend on 'N'"),
        (ONE | {"pulses": [{"times": [1], "environment": {"food": 1}}]}, "unknown key 'food'"),
        (ONE | {"diffusion": 1, "transfers": [{"when": "x > 1", "at": 0}]}, "x, which diffuses"),
        (ONE | {"diffusion": -1}, "diffusion: must not be negative"),
        (TWO | {"growth": 1}, "belongs inside each, as in states.age"),
        (TWO | {"mortality": "x"}, "unknown name 'x'. The states are age, size"),
        (TWO | {"mortality": "other_age"}, "cannot depend on 'other_age'"),
        (TWO | {"births": [{"rate": 1, "at": 0}]}, "expected a table by state"),
        (TWO | {"births": [{"rate": 1, "at": {"sise": 0}}]}, "Did you mean 'size'"),
        (TWO | {"immigration": [{"rate": 1, "at": {"age": 0}}]}, "give a value for size"),
        (TWO | {"larger": {"shade": "1"}}, "name the state that orders"),
        (TWO | {"initial": {"positions": [{"age": 0}], "masses": [1]}}, r"positions\[1\]\.size: this key is required"),
        (TWO | {"initial": {"positions": [{"age": 0, "size": 2}], "masses": [1]}}, "2 is outside the domain"),
        (APART | {"integrals": {"B": "size"}}, "needs the state 'size'"),
        ({"states": dict.fromkeys("abcdefghi", LINE), "initial": 0}, "9 states; the limit is 8"),
        (FOUR | {"initial": "1"}, "4 states. The limit is 3"),
        (FOUR | {"transfers": [{"rate": 1, "count": 2, "at": {"a": "a/2"}}]}, "4 states. The limit is 3"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(parspm.InputError, match=message):
        checked_tasks({"model": model, "solver": {"t_end": 1}}, None)


@pytest.mark.parametrize(
    ("model", "solver", "message"),
    [
        (ONE | {"diffusion": 1}, {"scheme": "euler"}, '"euler" does not define a step for diffusion'),
        (ONE | {"transfers": [{"rate": 1, "at": 0}]}, {"scheme": "exponential"}, "for transfers"),
        (TWO, {"reconstruct": {"method": "equal-mass"}}, "is for one state"),
        (TWO, {"dt": 0.1, "particles": 10**8}, "100,000,000 particles are past the limit"),
    ],
)
def test_bad_settings(model, solver, message):
    with pytest.raises(parspm.InputError, match=message):
        checked_tasks({"model": model, "solver": {"t_end": 1} | solver}, None)


def test_a_ladder_that_would_have_too_many_cells_is_refused():
    with pytest.raises(parspm.InputError, match=r"past the limit solver\.max_particles"):
        checked_tasks({"model": TWO, "solver": {"t_end": 1, "dt": 0.1}, "ladder": {"levels": 9}}, None)


def test_each_new_key_is_part_of_a_tasks_name():
    def key(**keys):
        return checked_tasks({"model": TWO | keys, "solver": {"t_end": 1}}, None)[0].key

    pulse, transfer = {"times": [1], "survival": 0.5}, {"when": "age > 1", "at": {"age": 0}}
    pulses = [{}, {"times": [2]}, {"times": {"start": 1, "every": 1}}, {"survival": 0.6}, {"at": {"age": 0}}]
    transfers = [{}, {"when": "age > 0.5"}, {"count": 2}, {"name": "flux"}, {"at": {"size": 0}}]
    variants = [{}, {"outflow": "gone"}, {"states": {"size": LINE, "age": LINE}}]
    variants += [{"states": {"age": LINE | {"diffusion": 1}, "size": LINE}}]
    variants += [{"larger": {"shade": {"weight": 1, "by": state}}} for state in ("age", "size")]
    variants += [{"pulses": [pulse | change]} for change in pulses] + [{"transfers": [transfer | c]} for c in transfers]
    assert len({key(**variant) for variant in variants}) == len(variants)


def test_deaths_true_births_and_transfers_are_kept_apart():
    births = [{"rate": 2, "at": "x"}, {"rate": 3, "at": 0}]
    transfers = [{"rate": 5, "count": 2, "at": "x/2"}, {"rate": 7, "count": 0, "at": 0}, {"when": "x > 0.9", "at": 0}]
    model = ONE | {"mortality": 11, "births": births, "transfers": transfers}
    equation = checked_tasks({"model": model, "solver": {"t_end": 1}}, None).job.equation
    (species,) = equation.species
    assert species.death_rate.value == 11
    assert [birth.rate.value for birth in species.reproduction] == [2, 3]
    assert [(one.rate.value, one.birth.rate.value) for one in species.transfers] == [(5, 2), (7, 0)]
    # The exact copies offset deaths, and the transfer with a count of 0 is only a loss.
    assert [loss.value for loss in species.losses] == [9, 5, 7]
    assert species.mortality.value == 21
    channels = [(birth.key, birth.rate.value, equation.is_transfer(birth)) for _, birth in equation.channels]
    assert channels == [
        ("model.births[2]", 3, False),
        ("model.transfers[1]", 10, True),
        ("model.transfers[3]", 1, True),
    ]
