"""The time loop calls a model's routines for pulses, samples, steps and tidying (dropping or merging particles)."""

import math

from parspm.codegen import work as w
from parspm.native.intrinsics import call, integers, offset, reals
from parspm.native.jit import kernel
from parspm.native.signatures import IntegerPointer

_STEPS_BETWEEN_TIDYING = 32  # tidying passes over all particles, and few vanish in one step
_SAME_TIME = 1 + 2e-12  # a pulse that is later than a step's end by less than this factor is due there
_SAME_END = 1e-6  # of a step: a reconstruction that is due this soon after its end is due at it


@kernel
def advance(work: IntegerPointer, stop: int) -> int:
    """Step until `stop` steps are done, or until Python must act. `codegen.work` explains `work` and the result.

    All choices depend on the step's index alone, so the result is the same wherever the loop is interrupted.
    """
    values, routines = reals(work[w.VALUES]), integers(work[w.ROUTINES])
    sample_steps, sample_times = integers(work[w.SAMPLE_STEPS]), reals(work[w.SAMPLE_TIMES])
    firsts, times = integers(work[w.STRETCH_FIRSTS]), reals(work[w.STRETCH_TIMES])
    lengths, sums = reals(work[w.STRETCH_LENGTHS]), reals(work[w.SUMS])
    pulse_times, pulse_kinds = reals(work[w.PULSE_TIMES]), integers(work[w.PULSE_KINDS])
    while True:
        step, sample = work[w.STEP], work[w.NEXT_SAMPLE]
        while step >= firsts[work[w.STRETCH] + 1]:
            work[w.STRETCH] += 1
        stretch = work[w.STRETCH]
        values[w.H] = lengths[stretch]
        values[w.TIME] = times[stretch] + (step - firsts[stretch]) * lengths[stretch]
        population = 0
        for species in range(work[w.SPECIES]):
            population += work[w.COUNTS + species]
        due = pulse_times[work[w.NEXT_PULSE]]
        if due <= values[w.TIME] * _SAME_TIME and due < values[w.HOLD]:
            if population > work[w.ROOM]:
                return w.FULL
            values[w.CLOCK] = due
            if call(routines[w.PULSE_ROUTINE], work, pulse_kinds[work[w.NEXT_PULSE]], 0, sums) == w.FAULT:
                return w.FAULT
            work[w.NEXT_PULSE] += 1
            continue
        if sample_steps[sample] == step:
            values[w.TIME] = values[w.CLOCK] = sample_times[sample]
            out = offset(reals(work[w.SERIES]), sample * work[w.COLUMNS])
            if call(routines[w.SAMPLE_ROUTINE], work, 0, 0, out) == w.FAULT:
                return w.FAULT
            work[w.NEXT_SAMPLE] += 1
            continue
        if step >= stop:
            return w.DONE
        if population > work[w.ROOM]:
            return w.FULL
        if work[w.EVERY]:
            work[w.DUE] = (step + 1) % work[w.EVERY] == 0
        else:
            begin, slack = values[w.TIME], _SAME_END * values[w.H]
            passed = math.floor((begin + slack) / values[w.INTERVAL])
            work[w.DUE] = math.floor((begin + values[w.H] + slack) / values[w.INTERVAL]) > passed
        if call(routines[w.STEP_ROUTINE], work, 0, 0, sums) == w.FAULT:
            return w.FAULT
        work[w.STEP] = step + 1
        if (step + 1) % _STEPS_BETWEEN_TIDYING == 0:
            outcome = call(routines[w.TIDY_ROUTINE], work, 0, 0, sums)
            if outcome != w.DONE:
                return outcome
