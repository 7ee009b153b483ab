"""A short run of the search. `benchmarks/search.py` is the long one."""

import pytest

from support.search import search


def test_the_search_reads_patients_under_format_1():
    assert any(search(seed, 1)[1] for seed in range(12))


@pytest.mark.long
def test_the_search_reads_no_patient_under_the_default_policy():
    found = [search(seed, 2) for seed in range(12)]
    assert [studies for studies, solved in found if solved] == []
    assert sum(len(studies) for studies, _ in found) >= 10
