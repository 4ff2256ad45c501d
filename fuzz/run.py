"""Fuzz the formula parser or the saved-file reader with atheris.

python fuzz/run.py formula|file [libFuzzer's options, such as -max_total_time=600]

Only the package's own errors may come out, within ten seconds and 2 GB.
"""

import io
import json
import sys
import tempfile
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import atheris
import numpy as np
import pandas  # noqa: F401 (before instrumenting, so that it is left alone)

with atheris.instrument_imports(include=["mixedformula"], enable_loader_override=False):
    import mixedformula as mf
    from mixedformula.formula.evaluation.functions import FUNCTIONS
    from mixedformula.formula.syntax.deparse import deparse
    from mixedformula.formula.syntax.model_formula import parse_formula
    from mixedformula.formula.syntax.parser import parse_sides
    from mixedformula.formula.syntax.update import update_formula
    from mixedformula.models.lformula import lFormula
    from mixedformula.models.load import load
    from mixedformula.models.nonlinear.curves import CURVES
    from mixedformula.models.nonlinear.three_part_formula import build_nonlinear

ROOT = Path(__file__).parents[1]
ROW = np.arange(24)
DATA = {
    "y": np.cos(ROW),
    "x": ROW / 7,
    "z": ROW % 5,
    "f": np.array(list("abc"))[ROW % 3],
    "g": ROW // 4,
}
FORMULAS = [
    "y ~ x * f + (x | g) + (1 | g:f) - 1",
    "log(y + 2) ~ poly(x, 2) + C(f, contr.sum) + (x || g/f) + offset(z)",
    "cbind(z, 5 - z) ~ ns(x, df = 3) + cut(x, c(-Inf, 1, Inf)) + ar1(0 + f | g, hom = FALSE)",
    "y ~ . + I(x^2 %% 3 > 1) + relevel(factor(z), ref = '2') + (1 | interaction(f, g))",
    "y ~ (x + z + f)^2 + ifelse(f %in% c('a'), scale(x), 0) + bs(x, knots = 1) + diag(x | `g`)",
    "y ~ SSlogis(x, A, b, c) * exp(-A / z) ~ A:f + (A + b || g)",
    ". ~ . - x + (0 + z | g)",
]
FRAMES = ["y ~ {} + (1 | g)", "y ~ ({} | g)", "y ~ (1 | {})", "{} ~ (1 | g)", "y ~ A * {} ~ A | g"]
ATOMS = [
    *"xxzzffgAb012.",
    "-1",
    "0.5",
    "1e308",
    "99",
    "NA",
    "TRUE",
    "NULL",
    "'a'",
    "Inf",
    "sum",
    "c(1, 2)",
    "c('a', 'b')",
    "(x > 1)",
]
OPERATORS = [*"+-*/:^|&<", "||", "==", "%%", "%/%", "%in%"]
CALLS = [*FUNCTIONS, *CURVES, "cbind", "diag", "cs", "plogis"]
KEYWORDS = [""] * 12 + [
    "df=",
    "knots=",
    "degree=",
    "raw=",
    "levels=",
    "labels=",
    "ref=",
    "base=",
    "trim=",
    "exclude=",
    "center=",
    "sep=",
    "hom=",
    "Boundary.knots=",
]
SAVED = [path.read_bytes() for path in sorted(ROOT.glob("tests/results/saving/version*/*.mf"))]
ODD = [
    None,
    True,
    -1,
    0,
    2,
    10**9,
    10**30,
    1e308,
    1e-300,
    "",
    "x",
    [],
    {},
    {"list": []},
    {"float": "nan"},
]


def expression(source: Any, depth: int) -> str:
    """Well-formed text, which gets past the parser far more often than bytes do."""
    kind = source.ConsumeIntInRange(0, 4) if depth else 0
    if kind < 2:
        return source.PickValueInList(ATOMS)
    parts = [expression(source, depth - 1) for _ in range(source.ConsumeIntInRange(1, 3))]
    if kind == 2:
        return f"({source.PickValueInList(OPERATORS).join(parts)})"
    parts[1:] = [source.PickValueInList(KEYWORDS) + part for part in parts[1:]]
    return f"{source.PickValueInList(CALLS)}({', '.join(parts)})"


def try_formula(raw: bytes) -> None:
    """Parse, deparse, update and evaluate any text."""
    text = raw.decode(errors="replace")
    if raw[:1] > b"\x7f":
        source = atheris.FuzzedDataProvider(raw[1:])
        text = source.PickValueInList(FRAMES).format(expression(source, 3))
    with suppress(mf.MixedFormulaError):
        for side in filter(None, parse_sides(text)):
            assert deparse(parse_sides(f"~ {deparse(side)}")[-1]) == deparse(side)
    with suppress(mf.MixedFormulaError):
        lFormula(text, DATA)
    with suppress(mf.MixedFormulaError):
        update_formula(parse_formula(FORMULAS[0]), text)
    with suppress(mf.MixedFormulaError):
        options = dict.fromkeys(["weights", "subset", "contrasts", "functions"])
        design = build_nonlinear(text, DATA, ["A", "b", "c"], options | {"na_action": "omit"})
        design.mean(np.ones((len(design.formula.parameters), len(design.y))), 2)


def places(node: Any) -> list[tuple[Any, Any]]:
    """Each container of a JSON document, with each of its keys."""
    keys = (
        list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else []
    )
    return [place for key in keys for place in [(node, key), *places(node[key])]]


def edited(source: Any) -> bytes:
    """A saved fit with some edits, and with right checksums so that they reach the reader."""
    with zipfile.ZipFile(io.BytesIO(source.PickValueInList(SAVED))) as archive:
        members = {name: bytearray(archive.read(name)) for name in archive.namelist()}
    document = json.loads(members.pop("model.json"))
    for _ in range(source.ConsumeIntInRange(1, 3)):
        every = places(document)
        (node, key), (other, name) = source.PickValueInList(every), source.PickValueInList(every)
        match source.ConsumeIntInRange(0, 4):
            case 0:
                node[key] = json.loads(json.dumps(source.PickValueInList(ODD)))
            case 1:
                node[key] = json.loads(json.dumps(other[name]))
            case 2:
                del node[key]
            case 3:
                node[key] = source.ConsumeUnicodeNoSurrogates(20)
            case _:
                array = members[source.PickValueInList(list(members))]
                start = source.ConsumeIntInRange(0, len(array))
                array[start : start + 4] = source.ConsumeBytes(4)[: len(array) - start].ljust(
                    min(4, len(array) - start)
                )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in (members | {"model.json": json.dumps(document)}).items():
            archive.writestr(name, content if isinstance(content, str) else bytes(content))
    return buffer.getvalue()


def try_file(raw: bytes) -> None:
    """Open any bytes, or an edited fit; what opens must also print and predict."""
    path = FOLDER / "fit.mf"
    path.write_bytes(raw if raw[:2] == b"PK" else edited(atheris.FuzzedDataProvider(raw)))
    with suppress(mf.MixedFormulaError):
        fit = load(path)
        # ranef() is last, since a fit with no random terms refuses it.
        str(fit.summary()), str(fit.convergence()), fit.predict(), str(fit.ranef())


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", mf.MixedFormulaWarning)
    of_files = sys.argv[1] == "file"
    FOLDER = Path(tempfile.mkdtemp())
    (corpus := FOLDER / "corpus").mkdir()
    seeds = [*SAVED, *(np.random.default_rng(k).bytes(40) for k in range(200))]
    for k, seed in enumerate(
        seeds if of_files else [*map(str.encode, FORMULAS), *seeds[len(SAVED) :]]
    ):
        (corpus / str(k)).write_bytes(seed)
    limits = ["-timeout=10", "-rss_limit_mb=2048", f"-artifact_prefix={FOLDER}/"]
    atheris.Setup(
        [sys.argv[0], str(corpus), *limits, *sys.argv[2:]], try_file if of_files else try_formula
    )
    atheris.Fuzz()
