"""Every public name has a numpydoc docstring whose examples run."""

import doctest
import inspect
import pydoc
import re

import pytest

import hetero
from tests.release import record

CALLED = {name: arguments for name, arguments in record.python_interface().items() if arguments is not None}


def resolved(name):
    value = hetero
    for part in name.split("."):
        value = getattr(value, part)
    return value


def public_objects():
    """By the first name under which each is found, since classes share inherited methods."""
    found = {}
    for name in record.python_interface():
        try:
            value = resolved(name)
        except AttributeError:  # a field without a default
            continue
        is_ours = str(getattr(value, "__module__", "")).startswith("hetero")
        if is_ours and (inspect.isclass(value) or inspect.isroutine(value)):
            found.setdefault(getattr(value, "__func__", value), name)
    return {name: value for value, name in found.items()}


PUBLIC = public_objects()


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---+$|\Z)", text, re.DOTALL | re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described_and_the_examples_run(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__ or "")
    assert text

    arguments = [argument for argument, _, _ in CALLED.get(name, []) if argument != "self"]
    headings = re.findall(r"^(\S.*?)(?: :.*)?$", section(text, "Parameters"), re.MULTILINE)
    described = {argument.strip("*\\ ") for heading in headings for argument in heading.split(",")}
    assert described == set(arguments)

    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if arguments or (inspect.isclass(value) and not is_error):
        assert ">>>" in section(text, "Examples")
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(examples, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", ["Fit", "Panel"])
def test_help_shows_no_private_argument(name):
    signatures = re.findall(
        r"^[ |]*\w+\(.*\)", pydoc.render_doc(resolved(name), renderer=pydoc.plaintext), re.MULTILINE
    )
    assert len(signatures) > 5
    assert [signature for signature in signatures if re.search(r"[(,] ?_[a-z]", signature)] == []
