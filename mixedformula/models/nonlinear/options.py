"""The options of a nonlinear fit, whose `start` also says which names are parameters."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias, get_args

from mixedformula._arguments import option
from mixedformula.fitting.control import LmerControl
from mixedformula.fitting.options import FitOptions
from mixedformula.formula import Design
from mixedformula.models.nonlinear.first_values import split_start
from mixedformula.models.nonlinear.three_part_formula import NonlinearFormula, build_nonlinear

NonlinearMethod: TypeAlias = Literal["laplace", "lindstrom-bates"]


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearOptions(FitOptions):
    """The options of `nlmer`, which takes no offset."""

    control_type = LmerControl

    offset: None = field(default=None, init=False)
    control: LmerControl = field(default_factory=LmerControl)
    method: NonlinearMethod = "laplace"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(method=option("method", self.method, get_args(NonlinearMethod)))

    def build_design(self, formula: str, data: Any) -> Design:
        """Build the design of a three-part formula, whose parameters `start` may name."""
        return build_nonlinear(formula, data, split_start(self.start)[0], self.design_arguments())

    def with_updated_formula(self, design: Design, formula: str) -> tuple[str, Self]:
        """Return the updated formula, and options that keep the starts and contrasts it uses."""
        assert isinstance(design.formula, NonlinearFormula)
        text = design.formula.updated(formula)
        _, middle, right = text.split(" ~ ", 2)
        start = {
            name: value
            for name, value in split_start(self.start)[0].items()
            if name in design.formula.parameters and name in middle
        }
        contrasts = {
            name: coding for name, coding in (self.contrasts or {}).items() if name in right
        }
        return text, replace(self, start=start or None, contrasts=contrasts or None)

    def without_start(self) -> Self:
        """Return these options unchanged, since the formula cannot be read without its `start`."""
        return self
