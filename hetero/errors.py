"""The package's errors and warnings, and helpers that word them."""

import difflib
import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real

_spelling = {"flags": False}


class DataError(ValueError):
    """The data cannot be used as given. The message says where the fault is, and what to do.

    Examples
    --------
    >>> import hetero
    >>> try:
    ...     hetero.read_table("absent.csv")
    ... except hetero.DataError as error:
    ...     print(str(error).partition(":")[0])
    Cannot read absent.csv
    """


class ModelError(ValueError):
    """The model or an option cannot be used, or not on these data.

    Examples
    --------
    >>> import hetero
    >>> try:
    ...     hetero.production.simulate(design=7)
    ... except hetero.ModelError as error:
    ...     print(error)
    design must be 1, 2, 3 or 4, not 7.
    """


class HeteroWarning(UserWarning):
    """Base class of every doubt that the package raises. A fit keeps its doubts in `warnings`.

    Examples
    --------
    To stop at any doubt:

    >>> import warnings
    >>> import hetero
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hetero.HeteroWarning)
    ...     panel = hetero.datasets.soft_drinks()
    """


class DataWarning(HeteroWarning):
    """Part of the data was left out, or looks wrong.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"market": [1, 2], "product": "a", "price": [1.0, 1.2]})
    >>> choices = pd.DataFrame({"consumer": [1], "market": [1], "product": ["a"]})
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", hetero.DataWarning)
    ...     panel = hetero.Panel.from_markets(products, choices)
    >>> print(caught[0].message)
    1 of the markets have no choices and are left out: '2'.
    """


class ConvergenceWarning(HeteroWarning):
    """The search stopped short of an optimum.

    Examples
    --------
    To make that an error:

    >>> import warnings
    >>> import hetero
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hetero.ConvergenceWarning)
    ...     fit = hetero.Logit().fit(hetero.Model("1 + price"), hetero.datasets.soft_drinks())
    >>> fit.converged
    True
    """


class IdentificationWarning(HeteroWarning):
    """The data do not determine some of the reported numbers.

    Examples
    --------
    Abito's instruments are weak in the first simulated design:

    >>> import warnings
    >>> import hetero
    >>> firms = hetero.production.simulate(1, firms=200).frame
    >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital", proxy="materials")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", hetero.IdentificationWarning)
    ...     fit = hetero.production.fit(firms, **columns, method="abito", bootstrap=0)
    >>> any(isinstance(doubt, hetero.IdentificationWarning) for doubt in fit.warnings)
    True
    """


class ApproximationWarning(HeteroWarning):
    """A grid or a set of draws is too narrow or too coarse.

    Examples
    --------
    To silence it in a rough first run, whose fit still lists it in `warnings`:

    >>> import warnings
    >>> import hetero
    >>> model = hetero.Model("1 + price", random="price")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", hetero.ApproximationWarning)
    ...     fit = hetero.FixedGrid(points=3).fit(model, hetero.datasets.soft_drinks())
    >>> any(isinstance(doubt, hetero.ApproximationWarning) for doubt in fit.warnings)
    True
    """


def about(subject: str, error: DataError | ModelError) -> DataError | ModelError:
    """The same error, with a message that begins with `subject`."""
    return (DataError if isinstance(error, DataError) else ModelError)(f"{subject}: {error}")


@contextmanager
def naming_model(label: str) -> Iterator[None]:
    """Errors inside say which model they are about, unless its label is empty."""
    try:
        yield
    except (DataError, ModelError) as error:
        if not label:
            raise
        raise about(f"Model '{label}'", error) from None


def warn_of(found: Iterable[HeteroWarning], stacklevel: int = 3) -> None:
    for doubt in found:
        warnings.warn(doubt, stacklevel=stacklevel)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, quoted, and a count of the rest."""
    names = [f"'{str(label).removesuffix(' 00:00:00')}'" for label in items]  # a date needs no midnight
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def percent(share: float) -> str:
    return f"{share:.2%}" if share >= 1e-4 else f"a share of {share:.1g}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_lowercase = {str(candidate).lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    if near:
        return f"Did you mean '{by_lowercase[near[0]]}'?"
    return (
        f"Choose from {listing(by_lowercase.values(), most=15)}." if by_lowercase else "There is none to choose from."
    )


def require_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_share(option: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ModelError(f"{option} must lie between 0 and 1, not {value!r}.")


@contextmanager
def spelling_flags() -> Iterator[None]:
    """Inside, messages spell options as the command line does."""
    _spelling["flags"] = True
    try:
        yield
    finally:
        _spelling["flags"] = False


def setting(option: str, value: object = None) -> str:
    """An option, with any value, as the user would type it: `outside='none'` or `--outside-label none`."""
    value = getattr(value, "item", lambda: value)()  # NumPy's scalars have a repr of their own
    if not _spelling["flags"]:
        return option if value is None else f"{option}={value!r}"
    flag = "--" + option.replace("_", "-")
    if value is None or value is True:
        return flag
    if isinstance(value, Mapping):
        value = [f"{key}={entry}" for key, entry in value.items()]
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if option == "outside":
        flag = "--outside-label"
    if option == "product" and "=" in text:  # of `Fit.target`
        flag = "--promote"
    return f"{flag} {shell_word(text)}"


def removal(column: object, value: object) -> str:
    """The advice to leave out the rows in which a column has this value."""
    name = column if str(column).isidentifier() else f"`{column}`"
    condition = f"{name} != {getattr(value, 'item', lambda: value)()!r}"
    return f"leave out those rows with --where {shell_word(condition)}" if _spelling["flags"] else "remove those rows"


def shell_word(text: str) -> str:
    """Quoted if need be. Double quotes serve in every shell, whereas cmd.exe knows no single ones."""
    if re.fullmatch(r"[\w+=:,./-]+", text):
        return text
    if sys.platform == "win32":
        # There a backslash escapes only a quote, or other backslashes before one.
        escaped = re.sub(r'(\\*)"', r'\1\1\\"', text)
        return '"' + re.sub(r"(\\+)\Z", r"\1\1", escaped) + '"'
    return shlex.quote(text) if re.search(r'["$`\\]|!(?!=)', text) else f'"{text}"'
