import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import document

import parspm
from parspm.engine.groups import Groups
from parspm.engine.queue import Queue


@given(st.lists(st.sampled_from([1.0, 4.0, 1e3]), min_size=1, max_size=300), st.integers(1, 20))
def test_every_task_goes_out_once_longest_first(costs, workers):
    costs = np.array(costs)
    chunks = list(iter(Queue(np.arange(len(costs)), costs, workers).take, []))
    rows = np.concatenate(chunks)
    assert sorted(rows) == list(range(len(costs)))
    assert (np.diff(costs[rows]) <= 0).all()
    assert len(chunks[-1]) == 1


@given(st.integers(1, 300), st.integers(1, 20), st.integers(1, 20))
def test_every_task_goes_out_once_in_batches(tasks, workers, count):
    queue, rows = Queue(np.arange(tasks), np.ones(tasks), workers), []
    while queue:
        chunks = queue.take_many(count)
        assert len(chunks) == count
        assert all(chunks) or not queue, "an empty chunk dismisses its worker"
        rows += [row for chunk in chunks for row in chunk]
    assert sorted(rows) == list(range(tasks))
    assert queue.take_many(count) == [[]] * count


@pytest.mark.parametrize("ranks", [1, 2, 128, 129, 1000, 20_000])
def test_every_rank_has_one_server_and_no_server_has_many(ranks):
    groups = Groups(ranks)
    served = [(member, rank) for rank in range(ranks) for member in groups.members(rank)]
    assert sorted(served) == [(rank, groups.server(rank)) for rank in range(1, ranks)]
    assert len(groups.members(0)) < 300


def test_check_counts_tasks_and_estimates_the_file(tmp_path):
    job = document(sweep={"b": {"start": 2, "stop": 3, "count": 50}}, ladder={"levels": 4})
    estimate = parspm.check(job)
    assert list(tmp_path.iterdir()) == []
    parspm.run(job, "out.h5")
    assert estimate.tasks == 200
    assert 1 <= estimate.useful_ranks <= 200
    assert 0.8 < estimate.file_size / (tmp_path / "out.h5").stat().st_size < 1.25
    assert "fails: mass turned negative" in parspm.check(job, {"parameters.c": 999}).notes[0]
