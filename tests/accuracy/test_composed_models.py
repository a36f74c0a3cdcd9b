"""The generator of composed models, its judge on planted faults, and a few of its cases."""

import collections
import dataclasses
import math
import tomllib

import composed_models
import numpy as np
import pytest
from reference.composed import nudges
from reference.composed.agreement import disagreements
from reference.composed.answers import Answer, State, answer_of, equilibria_job
from reference.composed.composing import compose
from reference.composed.records import Composition, Flow, Group, Place, Term
from reference.composed.rendering import as_job_file, job_of
from reference.composed.rewrites import IdleSpecies, Spelling, plain, spellings
from reference.composed.trials import Trial, absent_pairs, compare, missed_criteria, simulate, try_case

import parspm

MODELS = [compose(1, number) for number in range(500)]


def test_a_case_depends_only_on_the_seed_and_its_number():
    assert compose(1, 7) == MODELS[7] != compose(2, 7)
    assert spellings(compose(1, 7), 1, 7) == spellings(MODELS[7], 1, 7)


def test_every_pair_of_terms_occurs():
    assert absent_pairs([model.terms for model in MODELS]) == []
    without = [model.terms for model in MODELS if not model.terms >= {Term.ALLEE, Term.CLOSED}]
    assert absent_pairs(without) == [(Term.ALLEE, Term.CLOSED)]


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ([Term.DIFFUSION], "diffusion ="),
        ([Term.THRESHOLD], "when ="),
        ([Term.COUNT], "count = 2"),
        ([Term.JUMP], "where("),
        ([Term.UNBOUNDED], "inf]"),
        ([Term.INTERACTION], "interactions ="),
        ([Term.RESOURCE, Term.PREDATOR], "[model.environment]"),
    ],
)
def test_a_model_has_the_terms_that_it_claims(terms, text):
    for model in MODELS[:100]:
        assert (text in as_job_file(job_of(model, plain(model)))) == (not model.terms.isdisjoint(terms))


def test_spellings_are_job_files_and_use_every_rewrite():
    made = collections.Counter()
    for number, model in enumerate(MODELS[:100]):
        for spelling in spellings(model, 1, number):
            job = equilibria_job(model, spelling)
            assert tomllib.loads(as_job_file(job)) == job
            parspm.Model(parameters=job["parameters"], **job["model"])  # raises InputError for a bad key
            made.update(spelling.rewrites(model))
    assert len(made) == 8


def test_a_nudge_reaches_the_absent_and_keeps_each_total():
    for model in (model for model in MODELS[:40] if model.closed):
        numbers = dict.fromkeys(model.groups, 0.0) | {n[0]: model.parameters[f"total_{n[0]}"] for n in model.closed}
        state = State({}, True, cohorts={name: (np.zeros(1), np.array([n])) for name, n in numbers.items()})
        after = {name: masses.sum() for name, (_, masses) in nudges.nudged_cohorts(model, state).items()}
        assert min(after.values()) > 0
        for names in model.closed:
            assert sum(after[name] for name in names) == pytest.approx(numbers[names[0]], rel=1e-14)


def test_a_state_that_has_lost_its_total_is_contradicted():
    model = next(model for model in MODELS if model.closed)
    empty = State({group.number: (0.0, 0.0) for group in model.groups.values()}, True)
    assert "has a total of 0" in nudges.check_state(model, empty)[0]


def state(number, bar=1e-8, stable=True, leading=-0.5, leading_error=1e-7):
    return State({"N_A": (number, bar)}, stable, complex(leading), leading_error)


EMPTY = state(0.0, 0.0, stable=False, leading=2)
RIGHT = Answer([EMPTY, state(1.0)])


@pytest.mark.parametrize(
    "states",
    [
        [EMPTY],
        [EMPTY, state(1.0), state(1.0)],
        [EMPTY, state(1 + 1e-7)],
        [EMPTY, state(1.1, bar=math.inf)],
        [EMPTY, state(1.1, bar=math.nan)],
        [EMPTY, state(math.nan)],
        [EMPTY, state(1.0, stable=False, leading=0.5, leading_error=math.inf)],
        [EMPTY, state(1.0, leading=-0.51)],
        [EMPTY, state(1.0, leading=-0.5 + 1j)],
    ],
)
def test_a_planted_fault_is_a_disagreement(states):
    assert disagreements(RIGHT, Answer(states))[0]
    assert disagreements(Answer(states), RIGHT)[0]


def test_answers_agree_within_their_bars_in_any_order():
    close = state(1 + 1e-6, bar=2e-6, leading=-0.4, leading_error=0.05)
    assert disagreements(RIGHT, Answer([close, EMPTY])) == ([], False)


def test_an_idle_part_excuses_only_a_slower_decay():
    def faults(*states):
        return disagreements(RIGHT, Answer(list(states), adds_decaying_modes=True))[0]

    assert not faults(EMPTY, state(1.0, leading=-0.2))
    assert faults(EMPTY, state(1.0, leading=-0.7))
    assert faults(dataclasses.replace(EMPTY, leading=3 + 0j), state(1.0))


@pytest.mark.parametrize(
    "answer",
    [
        Answer(failure="refused"),
        Answer([EMPTY], warning="one is missing"),
        Answer([EMPTY, state(1.0, bar=math.inf)]),
        Answer([EMPTY, state(1.0, stable=None, leading=math.nan)]),
    ],
)
def test_an_answer_that_admits_a_gap_is_unsolved(answer):
    compare(trial := Trial(0, set(Term)), [RIGHT, answer])
    assert (trial.disagreements, trial.shortfalls[0], trial.is_solved) == ([], "", False)


def test_a_warning_excuses_no_wrong_value():
    assert disagreements(RIGHT, Answer([EMPTY, state(1.1)], warning="one is missing"))[0]


@pytest.mark.parametrize(
    ("fault", "criterion"),
    [
        ({"disagreements": ["a"]}, "disagree"),
        ({"contradictions": ["a"]}, "contradicts"),
        ({"shortfalls": ["", "a"]}, "solved"),
        ({"unchecked": "a"}, "solved"),
    ],
)
def test_each_criterion_can_fail(fault, criterion):
    good = [Trial(k, set(Term)) for k in range(18)]
    assert missed_criteria(good) == []
    [missed] = missed_criteria([*good, Trial(18, set(), **fault)])
    assert criterion in missed


@pytest.fixture(scope="module")
def epidemic():
    """Return an infection with R0 = 3, and its states without and with the infection."""
    susceptible = Group("A", Term.COMPARTMENT, deaths=["mu"], immigration=[("mu", Place.ZERO)])
    infected = Group("B", Term.AGE, is_bounded=False, growth="1", deaths=["1"])
    infection = Flow("A", "B", "beta*N_B", Place.ZERO, removes=True)
    model = Composition({"A": susceptible, "B": infected}, [infection], {"L": 2.0, "mu": 0.5, "beta": 3.0})
    return model, sorted(answer_of(model, plain(model)).states, key=lambda state: state.amounts["N_B"])


def contradictions(model, *states):
    simulate(trial := Trial(0, set(), shortfalls=[""]), model, [Answer(list(states))], seconds=600)
    assert not trial.unchecked
    return " ".join(trial.contradictions), trial.confirmed


def test_the_simulator_confirms_right_states(epidemic):
    model, (free, endemic) = epidemic
    assert [endemic.amounts[name][0] for name in ("N_A", "N_B")] == pytest.approx([1 / 3, 1 / 3], rel=1e-6)
    assert contradictions(model, free, endemic) == ("", 2)


def test_the_simulator_contradicts_planted_faults(epidemic):
    model, (free, endemic) = epidemic
    assert "run leaves" in contradictions(model, dataclasses.replace(free, stable=True, leading=-0.5), endemic)[0]
    assert "run returns" in contradictions(model, free, dataclasses.replace(endemic, stable=False, leading=0.5))[0]
    assert "no state that was found" in contradictions(model, free)[0]
    amounts, cohorts = {"N_A": (0.34, math.inf)}, {"A": (np.zeros(1), np.array([0.34]))}
    moved = dataclasses.replace(endemic, amounts=endemic.amounts | amounts, cohorts=endemic.cohorts | cohorts)
    assert "not stationary" in contradictions(model, free, moved)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "spelling",
    [
        Spelling(variables={"A"}, lower_ends={"B": "-L/2"}),
        Spelling(as_births={0}, idle_state="A"),
        Spelling(as_immigration={0}, idle_species=IdleSpecies(2.5, has_age=True)),
    ],
)
def test_each_rewrite_keeps_the_states(epidemic, spelling):
    model, states = epidemic
    answer = answer_of(model, spelling)
    assert (answer.shortfall, answer.warning, disagreements(Answer(states), answer)) == ("", "", ([], False))


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 8, 12])
def test_a_composed_model(number):
    trial, _ = try_case(0, number, seconds=600)
    assert (trial.disagreements, trial.contradictions, trial.shortfalls) == ([], [], ["", "", ""])
    assert trial.confirmed == trial.states > 0


def test_a_case_that_runs_out_of_time_fails_the_script(capsys, monkeypatch):
    def endless(*_):
        while True:
            pass

    monkeypatch.setattr("reference.composed.trials.answer_of", endless)
    assert composed_models.main(["--first", "3", "--count", "1", "--seconds", "0.01"]) == 1
    assert "unsolved in spelling 0 (plain): OutOfTime" in capsys.readouterr().out
    assert composed_models.main(["--case", "3", "--seconds", "0.01"]) == 1
    assert capsys.readouterr().out.count("[model.species.") >= 3
