"""Seeded calls of every method, written against release 0.1.0 with public names only.

The folder 0.1.0 holds what that release returned, so nothing here may change.
"""

import dataclasses
import inspect
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS

import ifepanel
from ifepanel import covariance, distance, simulate

BOTH = " + EntityEffects + TimeEffects"
PLACES = distance.euclidean(["east", "north"])
NAMESPACES = ["", "covariance", "distance", "exceptions", "plots", "simulate"]


@cache
def panel(missing=0.0, n=25, t=18):
    rng = np.random.default_rng(11)
    common = 2 * rng.normal(0.5, 1, (n, 2)) @ rng.normal(0.3, 1, (2, t))
    x = 0.5 * common + rng.normal(1, 1, (2, n, t))
    shocks = rng.normal(size=(n, t)) * rng.uniform(0.4, 0.9, (n, 1))
    shocks += 0.5 * np.roll(shocks, 1, axis=0) + 0.3 * np.roll(shocks, 1, axis=1)
    entity = np.repeat(np.arange(n)[:, None], t, axis=1)
    choice = rng.normal(size=(n, t))
    columns = {
        "y": x[0] - 2 * x[1] + common + shocks,
        "x1": x[0],
        "x2": x[1],
        "w": rng.uniform(0.5, 3, (n, t)),
        "size": 1.0 + entity % 4,
        "group": rng.integers(0, 3, (n, t)),
        "region": entity // 3,
        "east": entity % 5 + 0.013 * entity,
        "north": entity // 5 + 0.0,
        "oil": np.tile(rng.normal(size=t), (n, 1)),
        "v": choice,
        "d": 1 * (rng.random((n, t)) < 0.4),
        "b": 1 * (0.7 * choice + (entity % 3 - 1) * 0.5 > rng.normal(size=(n, t))),
    }
    columns["b"][:2] = [[0], [1]]
    index = pd.MultiIndex.from_product(
        [[f"e{i:02d}" for i in range(n)], range(2001, 2001 + t)], names=["id", "year"]
    )
    data = pd.DataFrame({name: v.ravel() for name, v in columns.items()}, index)
    return data[rng.random(len(data)) >= missing].sample(frac=1, random_state=0)


DESIGNS = {
    "plain": ("y ~ 1 + x1 + x2", 0.0, {"n_factors": 2}),
    "two-way": ("y ~ 1 + x1 + x2" + BOTH, 0.0, {"n_factors": 2}),
    "no factors": ("y ~ x1 + x2 + EntityEffects", 0.0, {"n_factors": 0}),
    "sized": ("y ~ x1 + x2" + BOTH, 0.0, {"n_factors": 2, "weights": "size"}),
    "ragged": ("y ~ 1 + x1 + x2" + BOTH, 0.1, {"n_factors": 2, "weights": "w"}),
    "trends": (
        "y ~ x1 + x2 + C(d)" + BOTH,
        0.0,
        {"n_factors": 1, "entity_trends": 1, "known_factors": "oil"},
    ),
    "other": ("y ~ x1 + x2", 0.1, {"n_factors": 0, "other_effects": ["group", "d"]}),
}


@cache
def factor_model(design):
    formula, missing, options = DESIGNS[design]
    return ifepanel.PanelIFE.from_formula(formula, panel(missing), **options)


@dataclasses.dataclass(frozen=True, kw_only=True)
class UsersType(covariance.CovarianceType):
    """Reads all that a type could, and hands a value to a correction by its name."""

    auto_correction = ("shac",)
    clusters: object = None
    distance: object = "correlation"

    def estimate(self, fit, context):
        members = self.clusters[0, :, fit.observed.sum(axis=0).argmax(), None]
        totals = fit.influence().sum(axis=2) @ (members == np.unique(members))
        cov = totals @ totals.T + fit.bread * fit.ssr / context.df_resid
        cov *= 1 + context.rng().random() + context.n_effects / fit.nobs
        cov *= 1 + np.mean(fit.projected**2) + fit.times[-1] + fit.n_factors
        return covariance.Estimate(
            cov, {"bias_bandwidth": 2.5}, reference=lambda q: (1 + q / 10, 7.0)
        )


class Doubled(covariance.CovarianceType):
    """Builds on a built-in type that estimates the coefficients anew."""

    def estimate(self, fit, context):
        estimate = covariance.EfficientPC(threshold=1.2).estimate(fit, context)
        return dataclasses.replace(estimate, cov=2 * estimate.cov)


COVARIANCES = {
    "shac": ("shac", {"reps": 20}),
    "shac placed": ("shac", {"distance": PLACES, "reps": 20, "restriction": "x1 = 0"}),
    "shac fixed": (
        "shac",
        {"bandwidth": 2, "bias_bandwidth": 3, "bias_kernel": "tukey-hanning"},
    ),
    "refined": ("shac_refined", {}),
    "refined placed": ("shac_refined", {"distance": PLACES, "time_bandwidth": 2}),
    "cs": ("cs", {"reps": 7, "order": "east", "rng": 5}),
    "hr": ("hr", {"debiased": True}),
    "gls": ("gls", {}),
    "gls tuned": ("gls", {"threshold": "cv", "rule": "scad", "iterate": 2}),
    "fgls": ("fgls", {}),
    "fgls clustered": ("fgls", {"clusters": "region", "lags": 1, "threshold": 1}),
    "phac": ("phac", {"distance": PLACES}),
    "phac fixed": ("phac", {"bandwidth": 2, "time_bandwidth": 3, "kernel": "bartlett"}),
    "conley": ("conley", {"distance": PLACES}),
    "conley lags": ("conley", {"distance": PLACES, "bandwidth": 2.2, "lags": 2}),
    "threshold": ("threshold", {"threshold": 0.2}),
    "threshold cv": ("threshold", {"threshold": "cv", "lags": 1}),
    "unadjusted": ("unadjusted", {}),
    "robust": ("robust", {"debiased": False}),
    "by entity": ("clustered", {"cluster_entity": True}),
    "two-way": (
        "clustered",
        {"clusters": "region", "cluster_time": True, "group_debias": True},
    ),
    "kernel": ("kernel", {"kernel": "parzen", "bandwidth": 4}),
    "autocorrelated": ("autocorrelated", {}),
    "instance": (covariance.SpatialHAC(distance=PLACES, bandwidth=2, reps=9), {}),
    "user's": (UsersType(clusters="region", distance=PLACES), {}),
    "wrapped": (Doubled(), {}),
}
CORRECTIONS = {
    "none": False,
    "shac": "shac",
    "cs": "cs",
    "refined": "refined",
    "bai dynamic": ["bai", "dynamic"],
    "shac serial": ["shac", "serial"],
    "refined serial": ["refined", "serial"],
    "jackknife": "jackknife",
}


def factor_result(design, cov, correction="auto"):
    cov_type, options = COVARIANCES[cov]
    chosen = CORRECTIONS.get(correction, correction)
    return factor_model(design).fit(cov_type, bias_correction=chosen, **options)


BINARY = {
    "none": (False, {}),
    "observed": (False, {"cov_type": "observed"}),
    "analytical": ("analytical", {}),
    "jackknife": ("jackknife", {}),
    "bootstrap": ("bootstrap", {"reps": 60, "rng": 3}),
    "converged": ("bootstrap", {"reps": 10, "k": None}),
    "double": ("bootstrap", {"reps": 39, "double_bootstrap": True, "inner_reps": 5}),
}


def binary_result(kind, effects, name):
    model = getattr(ifepanel, kind).from_formula("b ~ v + d" + effects, panel(0.1))
    return model.fit(BINARY[name][0], **BINARY[name][1])


def margins(name, **options):
    return binary_result("PanelProbit", BOTH, name).get_margeff(**options)


SPATIAL = {
    "auto": {},
    "arma": {"plugin_model": "arma", "debiased": True},
    "wild": {"bandwidth": 3, "bootstrap": "wild", "reps": 299, "rng": 1},
    "iid": {"bandwidth": 2.2, "kernel": "rectangular", "bootstrap": "iid", "reps": 59},
}


def spatial_result(host, name):
    data, flat = panel(0.1), panel(0.1).reset_index()
    places = distance.euclidean(data.groupby("id")[["east", "north"]].first())
    fitted = {
        "ols": lambda: smf.wls("y ~ x1 + x2", flat, weights=flat["w"]).fit(),
        "logit": lambda: smf.logit("b ~ v + d", flat).fit(disp=0),
        "panel": lambda: PanelOLS.from_formula("y ~ x1 + x2" + BOTH, data).fit(),
        "iv": lambda: IV2SLS.from_formula("y ~ 1 + v + [x1 ~ x2]", flat).fit(),
    }[host]()
    entity = None if host == "panel" else flat["id"]
    return ifepanel.spatial_hac(fitted, places, entity=entity, **SPATIAL[name])


def inference(result):
    """The numbers that every result gives."""
    identity = np.eye(len(result.params))
    single, joint = result.t_test(identity[-1]), result.wald_test(identity[-2:])
    difference = result.t_test(identity[-1] - identity[-2])
    tuned = {k: v for k, v in result.cov_kwds.items() if isinstance(v, int | float)}
    return tuned | {
        "params": result.params,
        "uncorrected": result.params_uncorrected,
        "bse": result.bse,
        "pvalues": result.pvalues,
        "interval": result.conf_int(0.1),
        "t tests": [single.pvalue, difference.pvalue, *single.conf_int(0.1)[0]],
        "wald": [joint.statistic, joint.pvalue],
        "sizes": [result.nobs, result.df_resid, result.df_resid_inference],
    }


def description(design):
    result = factor_model(design).fit("robust")
    names = "rsquared rsquared_within rsquared_adj llf aic s2 fvalue f_pvalue ssr"
    return {name: getattr(result, name) for name in names.split()} | {
        "resid": result.resid[:5],
        "factors": result.factors[:3],
        "loadings": result.loadings[:3],
        "predict": result.predict(panel()[:5]),
        "dependence": result.test_cross_sectional_dependence().statistic,
        "serial": result.test_serial_correlation().statistic,
    }


def criteria(design):
    table = factor_model(design).select_n_factors(3)
    return dict(table.drop(columns="chosen_by").items())


def simulated(name):
    return dict(getattr(simulate, name)(25, rng=4).data[-4:].items())


def monte_carlo():
    design = partial(simulate.gong_kim, 25, 20)
    table = simulate.monte_carlo(design, {"cs": {"cov_type": "cs"}}, reps=5)
    return dict(table.drop(columns="warned").items())


def _calls():
    def add(function, *parts, **options):
        name = " | ".join([function.__name__, *parts, *map(str, options.values())])
        call = partial(function, *parts, **options)
        return name, call

    for cov in COVARIANCES:
        for design in DESIGNS:
            yield add(factor_result, design, cov)
        for correction in CORRECTIONS:
            yield add(factor_result, "two-way", cov, correction)
    for design in DESIGNS:
        yield add(description, design)
        for correction in CORRECTIONS:
            if design != "ragged" or "shac" not in correction:  # too slow
                yield add(factor_result, design, "hr", correction)
    yield add(criteria, "two-way")
    yield add(criteria, "ragged")
    yield (
        "hausman",
        lambda: {
            "statistic": factor_model("plain")
            .fit("hr")
            .test_additive_effects()
            .statistic
        },
    )
    for name in BINARY:
        yield add(binary_result, "PanelProbit", BOTH, name)
        yield add(binary_result, "PanelLogit", " + EntityEffects", name)
        yield add(margins, name, dummy=True)
        yield add(margins, name, at="mean")
    for host in ("ols", "logit", "panel", "iv"):
        for name in SPATIAL:
            yield add(spatial_result, host, name)
    for name in ("bai_choi_liao", "bai_liao", "gong_kim", "gong_slides"):
        yield add(simulated, name)
    for name in ("kim_binary", "kim_cross_section", "kim_panel"):
        yield add(simulated, name)
    yield add(monte_carlo)


CALLS = dict(_calls())
SAVED = [
    "factor_result | ragged | shac placed",
    "factor_result | two-way | phac",
    "factor_result | sized | gls",
    "factor_result | other | two-way",
    f"binary_result | PanelProbit | {BOTH} | double",
    "binary_result | PanelLogit |  + EntityEffects | analytical",
    "margins | double | True",
    "spatial_result | panel | iid",
    "spatial_result | ols | arma",
]


def numbers(value):
    """A result, or a dict of values, as lists of floats."""
    values = value if isinstance(value, dict) else inference(value)
    return {k: np.ravel(np.array(v, dtype=float)).tolist() for k, v in values.items()}


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def public_names():
    """Every public name and method, with its arguments and their defaults."""
    names = {}
    for namespace in NAMESPACES:
        module = getattr(ifepanel, namespace) if namespace else ifepanel
        for name in module.__all__:
            value, path = getattr(module, name), f"{namespace}.{name}".lstrip(".")
            # Results and tables come from calls; their constructors are private.
            built = name.endswith(("Results", "Margins", "Comparison"))
            names[path] = _arguments(value) if callable(value) and not built else []
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and not issubclass(value, Warning):
                    method = inspect.getattr_static(value, member)
                    method = getattr(method, "__func__", method)
                    own = getattr(method, "__module__", "").startswith("ifepanel")
                    own = own and inspect.isfunction(method)
                    names[f"{path}.{member}"] = _arguments(method) if own else []
    return names | {f"cov_type {name}": [] for name in covariance.available()}
