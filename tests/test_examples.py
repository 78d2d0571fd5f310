"""The examples in the docstrings of the public names."""

import doctest
import inspect

import pytest

import hybridfe as hf


def examples_of(name):
    found = doctest.DocTestFinder().find(getattr(hf, name), name, globs={})
    return [test for test in found if test.examples]


@pytest.mark.parametrize("name", hf.__all__)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert inspect.getdoc(getattr(hf, name)) and examples_of(name)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in examples_of(name):
        assert not runner.run(test).failed
