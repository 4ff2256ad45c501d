"""The project's checks and benchmarks. Plain `nox` runs ruff, mypy and the tests."""

import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["check"]
nox.options.error_on_missing_interpreters = True

PROJECT = nox.project.load_toml("pyproject.toml")["project"]
EXAMPLE = (
    "import mixedformula as mf; print(mf.lmer("
    "'Reaction ~ Days + (Days | Subject)', mf.datasets.load('sleepstudy')).summary())"
)


@nox.session
def check(session: nox.Session) -> None:
    """Run ruff on all code, mypy on the source, and the tests."""
    session.install("-e", ".[test]")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("pytest", "-q", *session.posargs)


@nox.session
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest declared version of each dependency."""
    declared = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["nlopt"]
    pins = [requirement.replace(">=", "==") for requirement in declared]
    session.install("-e", ".", *pins, "hypothesis", "polars", "pyarrow<17", "pytest")
    session.run("pytest", "-q", *session.posargs)


@nox.session
def package(session: nox.Session) -> None:
    """Fit a model outside the checkout, from a built wheel and from the git URL."""
    checkout = Path.cwd()
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.install("build")
        session.run("python", "-m", "build", "--outdir", folder, str(checkout), silent=True)
        for source in (str(next(Path(folder).glob("*.whl"))), f"git+{checkout.as_uri()}"):
            session.install(source)
            session.run("python", "-c", EXAMPLE)
            session.run("python", "-m", "pip", "uninstall", "-qy", "mixedformula")


@nox.session
def race(session: nox.Session) -> None:
    """Time whole fits and their memory beside lme4, glmm and mixedlm (needs R)."""
    session.install(".", "pyarrow", "glmm", "mixedlm")
    session.run("python", "-m", "benchmarks.race", *session.posargs)


@nox.session
def scaling(session: nox.Session) -> None:
    """Measure what ten times the data costs, and the time to import."""
    session.install(".")
    session.run("python", "-m", "benchmarks.scaling")


@nox.session
def convergence(session: nox.Session) -> None:
    """Compare optima with those of lme4's optimizers on small hard designs (needs R)."""
    session.install(".")
    session.run("python", "-m", "benchmarks.convergence", *session.posargs)


@nox.session
def inference(session: nox.Session) -> None:
    """Time summaries, profiles and the bootstrap, the last two beside lme4 (needs R)."""
    session.install(".")
    session.run("python", "-m", "benchmarks.inference")


@nox.session
def calibration(session: nox.Session) -> None:
    """Simulate the size of the tests and the coverage of the intervals."""
    session.install(".")
    session.run("python", "-m", "benchmarks.calibration", *session.posargs)
