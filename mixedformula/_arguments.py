"""Checks of the arguments of public functions."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from difflib import get_close_matches
from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from mixedformula.errors import MixedFormulaError

Function = TypeVar("Function", bound=Callable[..., Any])

_BAD_SEED = "seed must be a whole number from 0 up or a Generator, not {!r}."
_IN_THE_FORMULA = (
    " Random effects are written in the formula, as in 'y ~ x + (1 + x | group)'. "
    "For statsmodels' own interface, use MixedLM.from_formula()."
)
_FITTING_FUNCTIONS = ("lmer", "glmer", "glmer_nb", "nlmer", "lmer_many", "update")
_RANDOM_EFFECT_KEYWORDS = ("groups", "re_formula", "vc_formula", "exog_re", "exog_vc", "random")
# Keywords of statsmodels and R, each with ours and the remedy for a function that has ours.
_HABITS = {
    "missing": ("na_action", " Use na_action='omit' or 'fail'."),
    "method": ("control", " An optimizer is chosen in control=; lmer() also has REML=False."),
    "optimizer": ("control", " An optimizer is chosen in control=."),
    "maxiter": ("control", " The most evaluations are set by maxfun in control=."),
    "start_params": ("start", " Use start=."),
    "exposure": ("offset", " Give the logarithm of the exposure as offset=."),
    "var_weights": ("weights", " Use weights=."),
    "link": ("family", " The link goes in the family, as in families.Binomial(link='probit')."),
    "exog": ("newdata", " Use newdata=."),
    "data": ("newdata", " Use newdata=."),
    "alpha": ("level", " Use level=, which is 1 - alpha."),
    "cov_type": ("vcov", " For cluster-robust errors, use vcov='CR2'."),
    "random_state": ("seed", " Use seed=."),
}


class KeywordError(MixedFormulaError, TypeError):
    """An unknown keyword: a TypeError as anywhere in Python, and one of our errors too."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """A question about the nearest known word, if one is near."""
    folded = {name.lower(): name for name in known}
    near = get_close_matches(str(word).lower(), folded, n=1, cutoff=0.7)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def described(value: object) -> str:
    """What kind of thing a value is, with its article. Our own results go by the manual's words."""
    if value is None:
        return "None"
    noun = getattr(type(value), "_noun", type(value).__name__)
    return f"{'an' if noun[0] in 'aeioAEIO' else 'a'} {noun}"


def shown(value: object) -> str:
    """A wrong argument, to quote in a message; a whole fit or table is only described."""
    text = "\n" if hasattr(type(value), "_noun") else repr(value)
    return described(value) if "\n" in text or " at 0x" in text else text


def refuse_unknown(function: str, given: Mapping[str, Any], known: Collection[str]) -> None:
    """Raise for the first keyword in `given` that `function` does not have."""
    for name in given:
        if name in known:
            continue
        if name in ("family", "nAGQ") and "REML" in known:
            remedy = " It fits linear models; for a generalized one, use glmer()."
        elif name == "REML" and function in ("glmer", "glmer_nb", "nlmer", "update"):
            remedy = " A generalized or nonlinear model is always fitted by maximum likelihood."
        elif function in _FITTING_FUNCTIONS and name in _RANDOM_EFFECT_KEYWORDS:
            remedy = _IN_THE_FORMULA
        elif name in _HABITS and _HABITS[name][0] in known:
            remedy = _HABITS[name][1]
        elif not known:
            remedy = " It takes none."
        else:
            remedy = suggestion(name, known) or f" Its keywords are {', '.join(known)}."
        raise KeywordError(f"{function}() has no argument {name!r}.{remedy}")


def explains_wrong_arguments(function: Function) -> Function:
    """Make a function or method answer wrong arguments with an error that names the right ones.

    The signature stays as it is written, so a type checker still reports a misspelt keyword.
    """

    @wraps(function)
    def call(*positional: Any, **keywords: Any) -> Any:
        try:
            return function(*positional, **keywords)
        except TypeError:
            if (error := _argument_error(function, positional, keywords)) is None:
                raise
        raise error

    return cast(Function, call)


def _argument_error(
    function: Callable[..., Any], positional: tuple[Any, ...], keywords: dict[str, Any]
) -> KeywordError | None:
    """Return the error for arguments that do not fit a function's signature, or None if they do."""
    signature, name = inspect.signature(function), function.__name__
    try:
        signature.bind(*positional, **keywords)
    except TypeError as mismatch:
        parameters = [p for p in signature.parameters.values() if p.name not in ("self", "cls")]
        try:
            if all(p.kind != p.VAR_KEYWORD for p in parameters):
                names = [p.name for p in parameters if p.kind != p.VAR_POSITIONAL]
                refuse_unknown(name, keywords, names)
        except KeywordError as unknown:
            return KeywordError(*unknown.args)
        plain = [p.replace(annotation=p.empty) for p in parameters]
        usage = f"{name}{inspect.Signature(plain)}"
        return KeywordError(f"{name}() cannot take these arguments: {mismatch}. Call {usage}.")
    return None


def choice(name: str, value: object, known: Collection[str]) -> str:
    """`value`, which must be exactly one of some names, such as those of terms or parameters."""
    if isinstance(value, str) and value in known:
        return value
    options = ", ".join(map(repr, known))
    raise MixedFormulaError(
        f"{name} must be one of {options}, not {shown(value)}.{suggestion(value, known)}"
    )


def spelled(value: Any, known: Iterable[str]) -> Any:
    """The known word that `value` is in some letter case; any other value comes back unchanged."""
    if not isinstance(value, str):
        return value
    return next((word for word in known if word.casefold() == value.casefold()), value)


def option(name: str, value: object, known: Collection[str]) -> str:
    """The option that `value` names in any letter case. Use the result: it has our spelling."""
    return choice(name, spelled(value, known), known)


def flag(name: str, value: object) -> bool:
    """`value`, which must be True or False: the text "FALSE" would be true."""
    if isinstance(value, bool | np.bool_) or (isinstance(value, Integral) and value in (0, 1)):
        return bool(value)
    raise MixedFormulaError(f"{name} must be True or False, not {shown(value)}.")


def count(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """`value`, which must be a whole number in a range; R users write 1e5."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if number and least <= value <= most and float(value).is_integer():
        return int(value)
    allowed = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
    raise MixedFormulaError(f"{name} must be a whole number {allowed}, not {shown(value)}.")


def probability(name: str, value: Any) -> float:
    """`value`, which must lie between 0 and 1."""
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise MixedFormulaError(f"{name} must be a number between 0 and 1, not {shown(value)}.")


def positive(name: str, value: Any) -> float:
    """`value`, which must be a number above zero."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0:
        return float(value)
    raise MixedFormulaError(f"{name} must be a positive number, not {shown(value)}.")


def fit_names(given: Iterable[Any] | None, fits: int) -> list[str]:
    """A different name for each of several fits."""
    names = [f"fit{k + 1}" for k in range(fits)] if given is None else list(map(str, given))
    if isinstance(given, str) or not len(set(names)) == len(names) == fits:
        raise MixedFormulaError(f"names must be {fits} different names, one for each fit.")
    return names


def fraction(name: str, value: Any) -> float:
    """`value`, which may be from 0 to 1."""
    if isinstance(value, Real) and 0 <= float(value) <= 1:
        return float(value)
    raise MixedFormulaError(f"{name} must be a number from 0 to 1, not {shown(value)}.")


def replicate_seeds(seed: Any, count: int) -> list[np.random.SeedSequence]:
    """A seed for each replicate, so that none depends on how the others are shared out."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if not (seed is None or (isinstance(seed, Integral) and int(seed) >= 0)):
        raise MixedFormulaError(_BAD_SEED.format(seed))
    return np.random.SeedSequence(None if seed is None else int(seed)).spawn(count)


def generator(seed: Any) -> np.random.Generator:
    """That of a seed; a Generator is itself."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise MixedFormulaError(_BAD_SEED.format(seed)) from None
