import tomllib

import pytest
from support import assert_ncdump_reads

import parspm
from parspm.job.examples import example_paths


@pytest.mark.netcdf
@pytest.mark.slow
def test_ncdump_reads_every_examples_result(example_results):
    """Other tests have solved most of them. The rest are solved here, with few tasks."""
    for name, path in example_paths().items():
        if not (example_results / f"{name}.h5").exists():
            job = tomllib.loads(path.read_text())
            fewer = {"sweep": {}} | ({"ladder.levels": 2} if "ladder" in job else {})
            assert parspm.run(name, workers=1, overrides=fewer).counts()["failed"] == 0
        assert_ncdump_reads(example_results / f"{name}.h5")
