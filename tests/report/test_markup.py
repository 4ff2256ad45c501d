import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import mixedformula as mf
from tests.support import MARKUP

LAYOUT = {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.rows, self.text, self.in_cell = set(), [], "", False
        self.feed(source)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self.rows[-1][-1], self.in_cell = self.rows[-1][-1].strip(), False

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


def from_markdown(text):
    return Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text))


@pytest.fixture(scope="module")
def tables(marked_up):
    fit, means = marked_up, marked_up.emmeans("Variety")
    smaller = fit.update(". ~ . - nitro")
    return [
        *(getattr(fit, name)() for name in ("summary", "ranef", "coef", "VarCorr", "anova")),
        *(getattr(fit, name)() for name in ("ranova", "drop1", "step", "rePCA", "icc", "r2")),
        *(means, means.pairs(), fit.confint(method="Wald"), fit.profile("sigma")),
        *(fit.convergence(), fit.allFit(["newton"]), fit.influence("Block")),
        fit.bootMer(lambda own: own.fixef(), 3, 1),
        mf.anova(fit, smaller, names=["1. <u>", "- *b*"]),
        mf.side_by_side(fit, smaller, names=MARKUP[1:]),
    ]


def test_every_table_has_the_same_cells_and_no_markup_in_html_and_markdown(tables):
    for table in tables:
        html, markdown = Page(table.to_html()), from_markdown(table.to_markdown())
        assert {"table"} < html.tags | markdown.tags | Page(table._repr_html_()).tags <= LAYOUT
        assert html.rows == markdown.rows
        assert "".join(html.text.split()) == "".join(markdown.text.split())
        assert not re.search(r"(?<!\\)\$", table.to_markdown())


def test_every_table_is_plain_latex(tables):
    known = (
        r"\\(begin|end)\{tabular\}(\{[lr]+\})?|\\hline|\\text\w+\{\}|\\\\\n|\\[&%$#_{}]|\{[\[*]?\}"
    )
    for table in tables:
        source = table.to_latex()
        assert not set(re.sub(known, "", source)) & set("\\%$#_{}~^<>|[*")
        for sides, body in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", source, re.DOTALL):
            for row in body.split("\\\\\n")[:-1]:
                assert len(re.findall(r"(?<!\\)&", row)) == len(sides) - 1


def test_levels_stay_text(marked_up):
    modes = marked_up.ranef()
    labels = list(modes["Block"].index)
    assert [row[0] for row in Page(modes.to_html()).rows[1:]] == labels
    assert [row[0] for row in from_markdown(modes.to_markdown()).rows[1:]] == labels
    for cell in (r"\textless{}b\textgreater{}x", r"a\textbar{}b", r"50\% \& \$x\_1\$"):
        assert cell in modes.to_latex()
    page = Page(marked_up._repr_html_())
    assert page.tags <= LAYOUT
    assert "Data: <i>$oats$</i>" in page.text
    assert "tex2jax_ignore" in marked_up._repr_html_()


def test_a_summary_exports_lme4s_numbers(slopes):
    rows = Page(slopes.summary(ddf="Satterthwaite").to_html()).rows
    assert ["Subject", "(Intercept)", "612.09", "24.740", ""] in rows
    assert rows[1][::4] == ["-3.954", "5.179"]
    assert rows[-1] == ["Days", "-0.138"]
    assert ["Days", "10.47", "1.546", "17", "6.771", "3.26e-06"] in rows
    assert ["Days", "10.46729", "1.545789", "6.771484"] in Page(
        slopes.summary().to_html(digits=7)
    ).rows
    with pytest.raises(mf.MixedFormulaError, match="digits"):
        slopes.summary().to_latex(digits=0)


def test_a_notebook_cuts_a_long_table_and_an_export_does_not():
    rng, g = np.random.default_rng(0), np.arange(400) // 4
    data = pd.DataFrame({"g": g, "y": rng.normal(size=400) + rng.normal(size=100)[g]})
    modes = mf.lmer("y ~ (1 | g)", data).ranef()
    assert len(Page(modes.to_html()).rows) == 101
    assert "70 more rows" in modes._repr_html_()


def test_side_by_side(slopes, herds):
    fits = slopes, slopes.update(". ~ 1 + (1 | Subject)", REML=False), herds
    table = mf.side_by_side(*fits, names=["a", "b", "c"], ddf="Satterthwaite").to_frame()
    assert table.loc["Days"].tolist() == ["10.47 (1.546)***", "", ""]
    assert table.loc["period2"].tolist() == ["", "", "-0.9923 (0.3066)**"]
    assert table.loc["sd Days | Subject", "a"] == "5.922"
    assert table.loc["Observations"].tolist() == ["180", "180", "56"]
    assert table.loc["Method"].tolist() == ["REML", "ML", "ML"]
    assert mf.side_by_side(slopes).to_frame().loc["Days", "fit1"] == "10.47 (1.546)"
    with pytest.raises(mf.MixedFormulaError, match="2 different names"):
        mf.side_by_side(slopes, herds, names=["a", "a"])
    with pytest.raises(mf.MixedFormulaError, match="one or more fits"):
        mf.side_by_side([slopes])


def test_greek_and_signs_are_mathematics_in_latex(sleep):
    age = np.where(sleep.Days > 4, "\u226565 \u03b2\u0394", "1")
    fit = mf.lmer("Reaction ~ age + (1 | Subject)", sleep.assign(age=pd.Categorical(age)))
    assert r"\ensuremath{\geq}65 \ensuremath{\beta}\ensuremath{\Delta}" in fit.summary().to_latex()
