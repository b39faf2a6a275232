"""The bootstrap and the jackknife, against refits of frames made by hand."""

import joblib
import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from ifepanel import InferenceWarning, PanelLogit, simulate
from ifepanel._resampling.schemes import MULTIPLIERS
from tests.support import TWO_WAY, assert_same, make_panel, model

DATA = make_panel(15, 12, missing=0.1).sample(frac=1, random_state=0)
ENTITIES, YEARS = (DATA.index.unique(level).sort_values() for level in (0, 1))


def first_stream(rng):
    seed = int(np.random.default_rng(rng).integers(2**63))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,)))


def panelols(data, formula=TWO_WAY + " + 1"):
    fitted = PanelOLS.from_formula(formula, data, weights=data["w"])
    options = {"debiased": False, "auto_df": False, "count_effects": False}
    return fitted.fit(
        use_lsdv=True, cov_type="clustered", clusters=data[["region"]], **options
    )


def ours(cov_type, formula=TWO_WAY + " + 1", n_factors=0, **options):
    return model(DATA, formula, n_factors, weights="w").fit(cov_type, **options)


def test_entities_are_drawn_whole_and_count_anew():
    rng, draws = first_stream(3), []
    for _ in range(4):
        drawn = [DATA.loc[name] for name in ENTITIES[rng.integers(15, size=15)]]
        frame = pd.concat(drawn, keys=range(15), names=["id"])
        draws.append(
            model(frame, TWO_WAY + " + 1", 1, weights="w").fit("robust").params
        )
    result = ours("bootstrap", n_factors=1, reps=4, rng=3)
    assert_allclose(result.cov, np.cov(np.transpose(draws)), rtol=1e-6)
    assert result.df_resid_inference == 14


@pytest.mark.filterwarnings("ignore:The panel holds only 2 blocks")
def test_blocks_wrap_round_and_keep_their_place_on_the_trend():
    data = DATA.assign(trend=DATA.index.get_level_values("year") - 2000.0)
    rng, draws = first_stream(3), []
    for _ in range(8):
        drawn = [(s + k) % 12 for s in rng.integers(12, size=3) for k in range(5)][:12]
        parts = [data.xs(YEARS[period], level="year") for period in drawn]
        frame = pd.concat(parts, keys=range(12), names=["year"]).swaplevel()
        refit = model(frame, TWO_WAY, 0, known_factors="trend").fit("robust")
        draws.append(refit.params)
    result = model(data, TWO_WAY, 0, entity_trends=1).fit(
        "bootstrap", scheme="blocks", block_length=5, reps=8, rng=3
    )
    assert_allclose(result.cov, np.cov(np.transpose(draws)), rtol=1e-8)


def test_the_wild_bootstrap_t():
    fitted, rng = panelols(DATA, TWO_WAY), first_stream(3)
    resid, statistics = fitted.resids.reindex(DATA.index), []
    for _ in range(19):
        signs = rng.standard_normal(3)[DATA["region"]]
        refit = panelols(DATA.assign(y=DATA["y"] + (signs - 1) * resid), TWO_WAY)
        statistics.append(np.abs((refit.params - fitted.params) / refit.std_errors))
    options = {"scheme": "wild", "clusters": "region", "multiplier": "normal"}
    result = ours("bootstrap", TWO_WAY, reps=19, rng=3, **options)
    assert_allclose(result.bse, fitted.std_errors, rtol=1e-8)
    margin = np.sort(statistics, axis=0)[-2] * fitted.std_errors
    assert_allclose(result.conf_int(0.1)[1], fitted.params + margin, rtol=1e-7)
    assert result.f_pvalue == pytest.approx(result.f_statistic_robust.pval)


def test_a_likelihoods_wild_draws_have_the_clustered_variance():
    built = simulate.kim_binary(60, 8, link="logit", rng=0).model()
    wild = {"scheme": "wild", "studentize": False, "reps": 4000}
    clustered = built.fit(False, cov_type="clustered", cluster_entity=True)
    assert_allclose(
        built.fit(False, cov_type="bootstrap", **wild).bse, clustered.bse, 0.04
    )


@pytest.mark.parametrize("name", MULTIPLIERS)
def test_multipliers_have_mean_zero_and_variance_one(name):
    drawn = MULTIPLIERS[name](np.random.default_rng(0), (200_000,))
    moments = [np.mean(drawn**power) for power in (1, 2, 3)]
    assert_allclose(moments, [0, 1, name == "mammen"], atol=0.02)


@pytest.mark.parametrize("by", ["id", "year", "region"])
def test_the_jackknife(by):
    groups = DATA.reset_index()[by].to_numpy()
    params = np.array([panelols(DATA[groups != g]).params for g in np.unique(groups)])
    expected = np.cov(params.T, ddof=0) * (len(params) - 1)
    assert_allclose(ours("jackknife", clusters=by).cov, expected, rtol=1e-7)


def test_the_jackknife_of_a_corrected_logit_refits_the_likelihood():
    data = simulate.kim_binary(25, 8, link="logit", rng=0).data
    data = data[data.groupby("entity")["y"].transform("std") > 0]
    params = [
        PanelLogit(part["y"], part[["x"]]).fit(False).params["x"]
        for part in (data.drop(name) for name in data.index.unique(0))
    ]
    result = PanelLogit(data["y"], data[["x"]]).fit("analytical", cov_type="jackknife")
    assert result.bse["x"] == pytest.approx(np.std(params) * (len(params) - 1) ** 0.5)
    assert "leave out the bias correction" in str(result)


def test_workers_do_not_change_the_draws():
    with joblib.parallel_config(backend="threading"):
        together = ours("bootstrap", reps=45, n_jobs=2)
    assert_same(together, ours("bootstrap", reps=45), 1e-12)
    assert_same(ours("jackknife", n_jobs=2), ours("jackknife"), 1e-12)


def test_no_draw_is_lost_silently():
    alone = (DATA.index.get_level_values(0) == "e003") * DATA["x2"]
    built = model(DATA.assign(alone=alone), "y ~ x1 + alone + EntityEffects", 0)
    with pytest.warns(
        InferenceWarning, match=r"on \d+ of 60 draws.*'alone' is all zero"
    ):
        built.fit("bootstrap", reps=60)
    with pytest.raises(ValueError, match="without cluster 4 of 15"):
        built.fit("jackknife")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "block"}, "Did you mean 'blocks'"),
        ({"clusters": "group"}, "each must stay in one cluster"),
        ({"block_length": 2}, "only with scheme='blocks'"),
        ({"scheme": "blocks", "block_length": 7}, "from 1 to 6"),
        ({"scheme": "blocks", "clusters": "region"}, "only with scheme='entities'"),
        ({"multiplier": "webb"}, "only with scheme='wild'"),
        ({"clusters": "region", "cluster_time": True}, "one dimension"),
        ({"method": "gls"}, "cannot be resampled one by one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ours("bootstrap", **options)
