"""Every public name has a NumPy-style docstring whose examples run."""

import doctest
import inspect

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import seizure_tf

NOT_REQUIRED = {
    "GL01",  # the summary may start on the line of the quotes
    "SS05",  # and may be a noun phrase
    "ES01",  # an extended summary
    "SA01",  # See Also
}


@pytest.mark.parametrize("name", seizure_tf.__all__)
def test_the_docstring_is_complete_and_its_examples_run(name, workdir):
    public = getattr(seizure_tf, name)
    errors = {
        code: text for code, text in validate(f"seizure_tf.{name}")["errors"] if code not in NOT_REQUIRED
    }
    if inspect.isclass(public) and NumpyDocString(inspect.getdoc(public))["Attributes"]:
        errors.pop("PR01", None)  # a record lists its main fields there, and describes the others in place
    assert not errors

    report, flags = [], doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    known = {"np": np, "seizure_tf": seizure_tf} | {
        one: getattr(seizure_tf, one) for one in seizure_tf.__all__
    }
    for test in doctest.DocTestFinder().find(public, name, globs=known):
        doctest.DocTestRunner(optionflags=flags, verbose=False).run(test, out=report.append)
    assert not report, "".join(report)
