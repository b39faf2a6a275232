import pickle
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from linearmodels.panel import compare as compare_panels
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from ifepanel import PanelIFE, compare, simulate
from tests.support import TWO_WAY, make_panel, model

DATA = make_panel(20, 12)
OURS = model(DATA, TWO_WAY).fit(bandwidth=1, bias_bandwidth=3)
WITHIN = PanelOLS.from_formula("y ~ x1 + w + EntityEffects", DATA).fit(
    cov_type="robust"
)
POOLED = sm.OLS(DATA["y"], DATA[["x1"]]).fit()
AWKWARD = ["R&D_% <b>x</b>", r"\input{a} $5 #1 ^~ |", "[1] β*"]
HEADLINE, UNCORRECTED = (
    f"{p['x1']:.3f}" for p in (OURS.params, OURS.params_uncorrected)
)


def test_three_libraries_in_one_table():
    table = compare({"IFE": OURS, "FE": WITHIN, "OLS": POOLED})
    frame = table.as_frame()
    assert HEADLINE != UNCORRECTED
    assert frame.loc["x1", "IFE"] == f"{HEADLINE}***"
    assert frame.loc["x1", "FE"].startswith(f"{WITHIN.params['x1']:.3f}")
    assert frame.iloc[2].tolist() == [
        f"({e['x1']:.3f})" for e in (OURS.bse, WITHIN.std_errors, POOLED.bse)
    ]
    assert frame.loc["x2", "FE"] == ""
    for label, cells in {
        "Entity effects": ["Yes", "Yes", "No"],
        "Time effects": ["Yes", "No", "No"],
        "Factors": ["2", "0", ""],
        "Covariance": ["shac", "Robust", "nonrobust"],
        "Entities (N)": ["20", "20", ""],
        "Periods (T)": ["12", "12", ""],
        "Observations": ["240"] * 3,
    }.items():
        assert frame.loc[label].tolist() == cells
    assert_allclose(table.pvalues["FE"].dropna(), WITHIN.pvalues)
    assert HEADLINE in str(table) and HEADLINE in table._repr_html_()
    assert (
        r"\toprule" in table.as_latex() and f"${HEADLINE}^{{***}}$" in table.as_latex()
    )


def test_options():
    level = WITHIN.pvalues["w"]
    levels = [min(level * 1.01, 0.999), level * 0.99]
    table = compare(
        [WITHIN],
        stars=levels,
        precision="tstats",
        digits=2,
        keep=["w"],
        labels={"w": "Weight"},
    )
    cells = table.as_frame()["(1)"]
    assert cells.index[1] == "Weight" and "x1" not in cells
    assert cells.iloc[1:3].tolist() == [
        f"{WITHIN.params['w']:.2f}*",
        f"({WITHIN.tstats['w']:.2f})",
    ]
    assert "*" not in compare([OURS], stars=False).as_text()


def test_small_coefficients_and_other_estimators_show():
    result = model(DATA.assign(x1=DATA["x1"] * 1e6), TWO_WAY).fit("hr")
    shown = float(compare([result]).as_frame().loc["x1"].iloc[0].rstrip("*"))
    assert shown == pytest.approx(result.params["x1"], rel=0.02)
    others = [
        IV2SLS(DATA["y"], DATA[["x1"]], None, None).fit(),
        POOLED.get_robustcov_results(),
    ]
    assert_allclose(compare(others).params, POOLED.params["x1"])


def test_bad_input():
    with pytest.raises(TypeError, match=r"call \.fit\(\)"):
        compare([model(DATA)])
    with pytest.raises(ValueError, match="keep names 'x9'"):
        compare([OURS], keep=["x9"])
    with pytest.raises(ValueError, match="at least one"):
        compare({})


def awkward_outputs():
    data = DATA.rename(columns=dict(zip(["y", "x1", "size"], AWKWARD, strict=True)))
    result = model(data, "`{}` ~ `{}` + `{}`".format(*AWKWARD)).fit("hr")
    return compare({AWKWARD[0]: result}), result.summary(), result.summary2()


def test_names_stay_text_in_html():
    class Reader(HTMLParser):
        text, tags = "", frozenset()

        def handle_data(self, data):
            self.text += data

        def handle_starttag(self, tag, attrs):
            self.tags |= {tag}

    for output in awkward_outputs():
        reader = Reader()
        reader.feed(output.as_html())
        assert "b" not in reader.tags and all(name in reader.text for name in AWKWARD)


def test_names_stay_text_in_latex():
    for output in awkward_outputs():
        latex = output.as_latex()
        assert r"R\&D\_\% \textless{}b\textgreater{}" in latex
        assert r"\textbackslash{}input\{a\} \$5 \#1" in latex and r"\input" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    body = "\n".join(output.as_latex() for output in awkward_outputs())
    (tmp_path / "table.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-1000:]


def test_summary_col():
    text = str(summary_col([OURS, POOLED], float_format="%.3f", stars=True))
    assert f"{HEADLINE}***" in text and f"({OURS.bse['x1']:.3f})" in text


def test_stargazer():
    stargazer = pytest.importorskip("stargazer.stargazer")
    table = stargazer.Stargazer([OURS, WITHIN, POOLED])
    assert (
        HEADLINE in table.render_latex()
        and f"({OURS.bse['x1']:.3f})" in table.render_html()
    )
    table.show_confidence_intervals(True)
    assert f"{OURS.conf_int().loc['x1', 0]:.3f}" in table.render_html()


def test_maketables_shows_the_effects_and_factors():
    maketables = pytest.importorskip("maketables")
    frame = maketables.ETable([OURS, WITHIN]).df.droplevel(0)
    assert HEADLINE in frame.loc["x1"].iloc[0]
    assert frame.loc["id"].tolist() == ["x", "x"] and frame.loc["year"].tolist() == [
        "x",
        "-",
    ]
    assert float(frame.loc["Factors"].iloc[0]) == 2


def test_linearmodels_compare():
    adapted = pickle.loads(pickle.dumps(OURS.to_linearmodels()))
    table = compare_panels({"IFE": adapted, "FE": WITHIN}, stars=True)
    assert_allclose(table.params["IFE"].dropna(), OURS.params)
    assert_allclose(table.pvalues["IFE"].dropna(), OURS.pvalues)
    assert all(
        part in str(table) for part in ("PanelIFE", "shac", "Factors (2)", "Time")
    )
    assert adapted.conf_int(0.9).equals(OURS.conf_int(level=0.9)) and "x1" in str(
        adapted
    )


def test_labels_join_rows_ignore_spaces_and_reach_the_foot():
    data = simulate.gong_kim(20, 12, rng=0).data.eval("z = x / 2")
    fits = [
        PanelIFE.from_formula(f"y ~ {term}", data, n_factors=0).fit("hr")
        for term in ("I(x/2)", "z")
    ]
    labels = {
        "I(x/2)": "Half",
        "z": "Half",
        "hr": "Robust",
        "y": "A long outcome's name",
    }
    table = compare(fits, labels=labels, omit=["Bias correction"])
    frame = table.as_frame()
    assert frame.loc["Half"].tolist() == [compare(fits[0]).as_frame().iloc[1, 0]] * 2
    assert (
        "Bias correction" not in frame.index
        and frame.loc["Covariance", "(1)"] == "Robust"
    )
    assert r"\multicolumn{2}{c}{A long" in table.as_latex()
    with pytest.raises(ValueError, match="omit names 'Colour'"):
        compare(fits, omit=["Colour"])


def test_dummies_may_be_the_effects():
    data = make_panel(12, 8)
    data["period"] = data.index.get_level_values(1)
    results = [
        model(data, "y ~ x1 + EntityEffects", 0).fit("hr"),
        model(data, "y ~ x1 + C(period) + EntityEffects", 0).fit("hr"),
        smf.ols("y ~ x1", data).fit(),
        smf.ols("y ~ 0 + x1 + C(period)", data).fit(),
        model(make_panel(12, 4), "y ~ x1 + x2 + w + EntityEffects", 0).fit("hr"),
    ]
    row = compare(results).as_frame().loc["Time effects"]
    assert row.tolist() == ["No", "", "No", "", "No"]


def test_symbols_that_pdflatex_lacks_in_text():
    label = "CO\u2082 \u2206\u0391\u03a9\u03c2 a--b"
    table = compare([model(make_panel()).fit("hr")], labels={"x1": label})
    assert r"CO$_2$ $\Delta$A$\Omega$$\varsigma$ a-{}-b" in table.as_latex()


def test_a_known_factor_leaves_no_doubt_of_the_effects():
    data = DATA.assign(trend=DATA.index.get_level_values(1))
    result = model(data, "y ~ x1 + TimeEffects", known_factors="trend").fit("hr")
    assert compare([result]).as_frame().loc["Entity effects"].tolist() == ["No"]
