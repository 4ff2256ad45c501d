"""Draw the manual's figures: python docs/figures/draw.py."""

from pathlib import Path

import mixedformula as mf

fit = mf.lmer("Reaction ~ Days + (Days | Subject)", mf.datasets.load("sleepstudy"))
kinds = ("panels", "residuals", "caterpillar", "deviance", "sparsity")
figures = {kind: fit.plot(kind) for kind in kinds} | {"profile": fit.profile().plot()}
sizes = [10, 20, 30, 45, 60]
figures["power"] = fit.powerSim("Days", nsim=500, fixef={"Days": 3}, n=sizes, seed=1).plot()
serial = fit.update(". ~ Days + (1 | Subject)", correlation=mf.corAR1("~ Days | Subject"))
figures["acf"] = serial.plot("acf")

oats = mf.datasets.load("Oats")
yields = mf.lmer("log(yield) ~ poly(nitro, 2) + Variety + (1 | Block/Variety)", oats)
figures["effects"] = yields.plot("effects", x="nitro", by="Variety")
cbpp = mf.datasets.load("cbpp")
counts = mf.glmer("incidence ~ period + offset(log(size)) + (1 | herd)", cbpp, "poisson")
figures["effects-counts"] = counts.plot("effects", at={"size": 100})

for name, figure in figures.items():
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=80)
