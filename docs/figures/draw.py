"""Draw the manual's figures: python docs/figures/draw.py."""

from pathlib import Path

import mixedformula as mf

fit = mf.lmer("Reaction ~ Days + (Days | Subject)", mf.datasets.load("sleepstudy"))
kinds = ("panels", "residuals", "caterpillar", "deviance", "sparsity")
figures = {kind: fit.plot(kind) for kind in kinds} | {"profile": fit.profile().plot()}
sizes = [10, 20, 30, 45, 60]
figures["power"] = fit.powerSim("Days", nsim=500, fixef={"Days": 3}, n=sizes, seed=1).plot()
for name, figure in figures.items():
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=80)
