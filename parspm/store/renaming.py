"""Give the tasks of an earlier release the keys (identifying hashes, see `job.naming`) that they would get today.

An output holds its job and its axes, drawn samples included, so it is enough to read that job again.
"""

import dataclasses
from typing import Any

from parspm.errors import InputError
from parspm.inputs.section import DataFiles
from parspm.job.axes import SAMPLE, Column, axis_named
from parspm.job.document import JobSource
from parspm.job.job import Job
from parspm.job.naming import NAMING
from parspm.job.tasks import Tasks
from parspm.model.terms import InitialDensity, Species, digest_of
from parspm.store.catalogue import Catalogue, job_hashes
from parspm.studies import read_job
from parspm.studies.ladder import Ladder
from parspm.studies.simulate import Simulate
from parspm.studies.stationary import Stationary


def with_current_keys(catalogue: Catalogue, keys: Column, present: JobSource) -> tuple[Catalogue, Column]:
    """Return the catalogue with today's hashes, and its rows' keys.

    Python functions are not stored, so those of the `present` job stand in. If they differ, the old keys stay.
    """
    if catalogue.about.get("naming") == str(NAMING):
        return catalogue, keys
    files = DataFiles(present.files.folder)
    files.texts.update(catalogue.parsed("data_files"))
    stored = catalogue.parsed("job")
    document = _with_functions(stored, present.document())
    try:
        job = read_job(JobSource(present.label, "", document, {}, files), samples=axis_named(catalogue.axes, SAMPLE))
        if document != stored and _version1_hash(job, catalogue) != catalogue.about["model_hash"]:
            return catalogue, keys
        tasks = Tasks(job, catalogue.axes)
        return dataclasses.replace(catalogue, about={**catalogue.about, **job_hashes(tasks)}), tasks.keys()
    except InputError:
        return catalogue, keys


def _with_functions(stored: Any, present: Any) -> Any:
    """Return the stored job with each placeholder for a Python function replaced by the present job's function."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return {key: _with_functions(value, present.get(key)) for key, value in stored.items()}
    if isinstance(stored, list) and isinstance(present, list) and len(stored) == len(present):
        return list(map(_with_functions, stored, present))
    return present if callable(present) and str(stored).startswith("<Python ") else stored


def _version1_hash(job: Job, catalogue: Catalogue) -> str:
    """Return the hash that format version 1 gave the job. It is all that such a file knows of a Python function."""
    equation, studies = job.equation, {type(study): study for study in job.studies}
    observables = [(name, (o.kind, o.species, o.formula)) for name, o in sorted(equation.observables.items())]
    environment = [(name, (v.rate, v.initial)) for name, v in sorted(equation.environment.items())]
    parts = (
        [_version1_species(one) for one in equation.species],
        [observables, environment, sorted(equation.integrals.items())],
    )
    output = ladder = stationary = None
    if isinstance(study := studies.get(Simulate), Simulate):
        counts = [(count.name, count.weight, count.between[0][1], count.species) for count in study.output.counts]
        output = study.output.times, study.output.samples, counts
    if isinstance(study := studies.get(Ladder), Ladder) and study.comparison.exact:
        ladder = study.comparison.metric, study.comparison.as_density, study.comparison.exact
    if isinstance(study := studies.get(Stationary), Stationary):
        options = study.options
        stationary = options.tolerance, options.stops, options.extinction, options.prominence, options.share
    return digest_of(
        (digest_of(parts), (sorted(equation.parameters), catalogue.layout.scalars, output, ladder, stationary))
    )


def _version1_species(species: Species) -> tuple[Any, ...]:
    start = species.initial
    initial = (start.density, start.support) if isinstance(start, InitialDensity) else (start.positions, start.masses)
    births = [(one.rate, one.into, one.at, one.kernel, one.support, one.points) for one in species.births]
    immigration = [(one.rate, one.at, one.support) for one in species.immigration]
    return species.name, species.domain, species.growth, species.mortality, initial, births, immigration
