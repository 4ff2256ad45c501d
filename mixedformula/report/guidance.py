"""Errors for habits from pandas, NumPy, statsmodels and R that do not apply to a result.

Python's default errors would name one of our classes, which a user has never heard of, and would
offer no remedy. These call the result what the manual calls it, and say what to write instead.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from mixedformula._arguments import explains_wrong_arguments, suggestion

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_OPERATORS = (
    *_ARITHMETIC,
    *(f"r{name}" for name in _ARITHMETIC),
    *("lt", "le", "gt", "ge", "neg", "pos", "abs", "round", "float", "int"),
)


class Guided:
    """The base class of fits and tables, which answers a misuse with an error that has a remedy."""

    # What a message calls this result, and how to get numbers out of it.
    _noun: ClassVar[str]
    _way_to_numbers: ClassVar[str]
    # What to write in place of an attribute that other libraries' results have.
    _habits: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, explains_wrong_arguments(method))

    def _operand(self) -> Any:
        """Return the DataFrame that stands for this result in arithmetic, or None if none does."""
        return None

    def _refuse(self, action: str) -> NoReturn:
        """Raise a TypeError that says this result "cannot be <action>", and how to get numbers."""
        message = f"This {self._noun} cannot be {action}. {self._way_to_numbers}"
        raise TypeError(message) from None

    def _instead_of(self, name: str) -> str:
        """Return the remedy for an attribute that this result does not have."""
        if name in self._habits:
            return f" Use {self._habits[name]}."
        public = [attribute for attribute in dir(self) if not attribute.startswith("_")]
        return suggestion(name, public) or f" It has {', '.join(public)}."

    # These are hidden from type checkers, which would otherwise take the misuses for valid.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or hasattr(type(self), name):
                # A probe by another library, or a property that failed and has an error to raise.
                return object.__getattribute__(self, name)
            message = f"This {self._noun} has no attribute {name!r}.{self._instead_of(name)}"
            raise AttributeError(message, name=name, obj=None)

        def __getitem__(self, key: object) -> NoReturn:
            self._refuse("indexed or iterated over")

        def __len__(self) -> NoReturn:
            self._refuse("passed to len()")

        def __bool__(self) -> bool:
            return True  # Python would otherwise ask for the length

        def __setitem__(self, key: object, value: object) -> NoReturn:
            self._refuse("changed")

        def __delitem__(self, key: object) -> NoReturn:
            self._refuse("changed")

    def __format__(self, specification: str) -> str:
        if specification:
            self._refuse("formatted as a number")
        return str(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self._through_numpy(getattr(ufunc, method), ufunc.__name__, inputs, options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return self._through_numpy(function, function.__name__, inputs, options)

    def _through_numpy(self, function: Any, name: str, inputs: Any, options: Any) -> Any:
        """Call a NumPy function on this result's numbers, or explain why it cannot be called.

        A result with no numbers is passed as an object in an array. Functions that only hold it, on
        which pandas relies, then still work.
        """
        options = {key: _for_numpy(value) for key, value in options.items()}
        try:
            return function(*_for_numpy(inputs), **options)
        except (TypeError, AttributeError):
            if self._operand() is not None:
                raise
            self._refuse(f"passed to numpy.{name}()")


def _for_numpy(value: Any) -> Any:
    """Return an argument with each result replaced by its numbers, or by an array that holds it."""
    if type(value) in (list, tuple):
        return type(value)(map(_for_numpy, value))
    if not isinstance(value, Guided):
        return value
    if (numbers := value._operand()) is not None:
        return numbers
    holder = np.empty((), dtype=object)
    holder[()] = value
    return holder


def _operator(name: str) -> Callable[..., Any]:
    """Return an operator's method, such as ``__add__``, that acts on a result's numbers if any."""

    def apply(self: Guided, *others: Any) -> Any:
        numbers = self._operand()
        if numbers is None or not hasattr(numbers, name):
            self._refuse("used as a number")
        return getattr(numbers, name)(*_for_numpy(others))

    return apply


for _name in _OPERATORS:
    setattr(Guided, f"__{_name}__", _operator(f"__{_name}__"))
