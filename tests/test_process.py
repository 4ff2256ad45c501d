"""The user's process is left as it was, and the package works however that is set up."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stdout

import joblib
import pandas as pd
import pytest

import mixedformula as mf

# Run in a new process, since most of this state can change only once.
TOUR = """
import io, multiprocessing, random, sys, threading, warnings
import matplotlib, numpy as np, pandas as pd, scipy.optimize, scipy.stats
from matplotlib.figure import Figure

def state():
    return {
        "start method": multiprocessing.get_start_method(allow_none=True),
        "threads": threading.enumerate(),
        "warning filters": list(warnings.filters),
        "NumPy's options": (np.geterr(), np.get_printoptions()),
        "random states": (repr(np.random.get_state()), random.getstate()),
        "pandas' display": [pd.get_option(f"display.{k}") for k in ("width", "precision")],
        "rcParams": {k: matplotlib.rcParams[k] for k in matplotlib.rcParams if k != "backend"},
        "streams": (sys.stdout, sys.stderr),
    }

class Terminal(io.StringIO):
    def isatty(self):
        return True

sys.stderr = Terminal()  # so that progress bars are made
before = state()
import mixedformula as mf
rails = mf.datasets.load("Rail")
fit = mf.lmer("travel ~ (1 | Rail)", rails, control=mf.LmerControl("BFGS"))
str(fit.summary(ddf="Satterthwaite")), fit.simulate(), fit.confint("sigma")
fit.bootMer(lambda refit: refit.fixef(), nsim=4)
fit.plot(ax=Figure().subplots())
mf.MixedLM.from_formula("travel ~ 1", rails, groups="Rail").fit()
changed = [name for name, value in state().items() if value != before[name]]
fit.influence("Rail", n_jobs=2)
multiprocessing.set_start_method("spawn")
if matplotlib.__version_info__ >= (3, 10) and matplotlib.get_backend(auto_select=False):
    changed.append("backend")
print(changed)
"""


def test_a_tour_changes_no_global_state():
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    printed = subprocess.check_output([sys.executable, "-c", TOUR], env=environment, text=True)
    assert printed.strip() == "[]"


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_of_joblib_gives_the_same_replicates(slopes, backend):
    def bootstrap(n_jobs):
        return slopes.bootMer(lambda fit: fit.fixef(), nsim=4, seed=1, n_jobs=n_jobs).to_frame()

    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(bootstrap(2), bootstrap(1))


def printed(result, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with redirect_stdout(stream):
        print(result)
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "cp437"])
def test_results_print_in_any_encoding(sleep, encoding):
    data = sleep.rename(columns={"Days": "\u65e5"})
    formula = "Reaction ~ \u65e5 + (1 | Subject)"
    fit = mf.lmer(formula, data)
    for result in (fit, fit.summary(), fit.anova(), mf.lFormula(formula, data)):
        assert r"\u65e5" in printed(result, encoding)
        assert "\u65e5" in printed(result, "utf-8")
    assert "0 '***' 0.001" in printed(fit.anova(), encoding)
    assert 'variances for "Subject"' in printed(fit.ranef(), encoding)
