"""The embedded engine, with our rewrites, against CmdStan's recorded answers."""

import json

import pytest
import stanli

from conformance import calls, check, record, records, table
from otstan.stan import coverage, mending
from otstan.stan.mending import library

RECORDS = records.read()
GROUPS = records.names(RECORDS)
REFUSED = json.loads(records.REFUSED.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("initial", sorted({name[0].lower() for name in GROUPS}))
def test_calls(initial):
    for name, group in GROUPS.items():
        if name[0].lower() == initial:
            assert check.judge(group, RECORDS, known=REFUSED) == ({}, {})


@pytest.mark.parametrize("name", records.PROGRAMS)
def test_programs(name):
    assert list(check.program_faults(records.PROGRAMS[name], RECORDS[name])) == []


def test_the_records_are_those_of_the_table():
    items = {key: records.PROGRAMS.get(key) or calls.call(key) for key in RECORDS}
    stale = [
        key
        for key, item in items.items()
        if record.fingerprint(item) != RECORDS[key]["fingerprint"]
    ]
    assert stale == [] and {*table.SNIPPETS, *records.PROGRAMS} <= set(RECORDS)


def test_reports_rest_on_the_records():
    assert coverage.covered()["functions"] == records.covered(RECORDS, REFUSED)
    assert stanli.__version__ in coverage.covered()["releases"]


def test_every_stand_in_of_the_library_is_recorded():
    stans = {name for name in calls.domains()}
    filled = {entry.name for entry in library.entries().values()} & stans
    # Stan's own hypergeometric generator is wrong, so test_mending.py has SciPy judge ours.
    assert filled - set(coverage.covered()["functions"]) == {"hypergeometric_rng"}


def test_nearly_all_of_stans_real_functions_are_recorded(cmdstan):
    real = {line.partition("(")[0] for line in record.signatures() if "complex" not in line}
    recorded = {*GROUPS, *coverage.covered()["functions"]}
    assert len(real - recorded) < 0.02 * len(real)


@pytest.fixture
def fresh_rewrites():
    mending.mended.cache_clear()
    yield
    mending.mended.cache_clear()


def test_it_fails_without_the_fix_for_length_scales(monkeypatch, fresh_rewrites):
    others = {k: e for k, e in library.entries().items() if e.name != "gp_exp_quad_cov"}
    monkeypatch.setattr(library, "entries", lambda name=None: others)
    wrong, _ = check.judge(GROUPS["gp_exp_quad_cov"], RECORDS, known=REFUSED)
    assert "gp_exp_quad_cov(array[] vector, real, array[] real) => matrix, model" in wrong
