"""A sentence on every method, covariance type, correction and option."""

from typing import Any

# Many types take these, so they are not repeated beside each.
SCALING = frozenset(
    [
        "debiased",
        "auto_df",
        "count_effects",
        "exact_df",
        "use_lsdv",
        "use_lsmr",
        "low_memory",
    ]
)

# A key that starts with a model's name overrides the plain one for that model.
CHOICES = {
    "method": {
        "ls": "Least squares, the default. It needs strong factors.",
        "damped": (
            "Recommended for strictly exogenous regressors: it guards against weak "
            "factors. This package's own; its cov_type is 'cluster_cs'."
        ),
        "awz": (
            "Armstrong, Weidner and Zeleneev's guard against weak factors, with a "
            "long, bias-aware interval. It needs a balanced panel."
        ),
        "gls": (
            "Bai and Liao's GLS for correlation between entities. It needs a balanced "
            "panel and no serial correlation."
        ),
        "fgls": (
            "Bai, Choi and Liao's GLS for serial correlation too. It needs a long, "
            "balanced panel."
        ),
        "pooled": "One slope for all entities; the default.",
        "mean_group": "The mean of the entities' own slopes.",
        "ife": "Learn from every untreated cell; the default.",
        "gsynth": "Learn from the entities that are never treated.",
        "ml": "Maximum likelihood.",
    },
    "cov_type": {
        "cluster_cs": (
            "Any serial correlation, and correlation between entities. This package's "
            "own, and the one that held best on real panels."
        ),
        "shac": (
            "Gong and Kim's spatial HAC, with its bias correction; the default of "
            "least squares. It assumes no serial correlation."
        ),
        "shac_refined": "This package's refinement of 'shac', which removes more bias.",
        "cs": "Bai's partial samples, for correlation between adjacent entities.",
        "hr": "Each entity has its own variance, and nothing is correlated.",
        "gls": (
            "The variance that holds if the GLS weights are right. It implies the "
            "method."
        ),
        "fgls": (
            "The variance that holds if the FGLS weights are right. It implies the "
            "method."
        ),
        "phac": "Kim and Sun's kernel in space times a kernel in time.",
        "conley": "Neighbours in the same period, and each entity's own lags.",
        "threshold": "Correlation between the pairs of entities that the data reveal.",
        "unadjusted": "Independent errors of one variance, as in PanelOLS.",
        "robust": "White's errors, as in PanelOLS.",
        "clustered": (
            "One-way or two-way clusters, as in PanelOLS. Say which, as with "
            "cluster_entity=True."
        ),
        "kernel": "Driscoll and Kraay's errors, as in PanelOLS.",
        "autocorrelated": "Each entity's own Newey-West errors.",
        "hc0": "White's errors, as in statsmodels.",
        "hc1": "The same, times nobs / df_resid.",
        "cluster": "Clusters, as in statsmodels.",
        "bootstrap": "The spread of refits on resampled panels.",
        "jackknife": (
            "The spread of refits that each leave out one cluster or entity. Not for "
            "GLS, which ties the entities together."
        ),
        "nonparametric": (
            "From the spread of the entities' own slopes; the default of CCE and of a "
            "mean group. It assumes independent entities."
        ),
        "two_step": (
            "Efficient GMM, clustered by entity; the default of the pooled fit."
        ),
        "calibrated": (
            "The default, and this package's own: placebos on untreated entities, "
            "scaled to the treated ones. It holds from one treated entity up."
        ),
        "parametric": (
            "Xu's bootstrap. It needs treated entities no noisier than controls."
        ),
        "expected": "The inverse of Fisher's information, for independent outcomes.",
        "observed": "The inverse of minus the Hessian, for independent outcomes.",
    },
    "bias_correction": {
        "shac": "Gong and Kim's, for correlation between entities.",
        "cs": "Bai's, for correlation between adjacent entities.",
        "refined": "This package's own, for correlation between entities.",
        "bai": "Bai's, for heteroskedasticity alone.",
        "serial": "For serial correlation.",
        "dynamic": "Moon and Weidner's, for a lagged outcome.",
        "PanelIFE jackknife": "Refits on halves of the periods and of the entities.",
        "PanelCCE jackknife": "Refits on halves of the periods, for a lagged outcome.",
        "jackknife": (
            "Refits without each period. It leaves the time effects' own bias."
        ),
        "split_jackknife": (
            "Refits on halves of the periods and of the entities. It allows serial "
            "correlation and a lagged outcome, and is noisy."
        ),
        "bootstrap": "Kim and Sun's k-step bootstrap.",
        "analytical": "The formula of Fernandez-Val and Weidner; the fastest.",
    },
}

_ALGORITHM = "Accepted for PanelOLS's sake. There is one algorithm."
OPTIONS = {
    "adaptive": "Threshold each pair by its own variances; False uses one level.",
    "alpha": "The size of the test at which the search for bandwidths aims.",
    "auto_df": "For PanelOLS's types: decide from the clusters whether effects count.",
    "bandwidth": (
        "How far correlation reaches: a distance, or for 'kernel' and 'autocorrelated' "
        "a number of lags. 'shac' also takes a grid to search."
    ),
    "bias_bandwidth": "The bandwidth of the bias correction.",
    "bias_kernel": "The kernel of the bias correction.",
    "block_length": "The periods in a block, under scheme='blocks'.",
    "cluster_df": "Test against t(G - 1) for G clusters, as Stata does.",
    "cluster_entity": "Cluster by entity.",
    "cluster_time": "Cluster by period.",
    "clusters": "A column's name, or labels, of the clusters.",
    "count_effects": "For PanelOLS's types: effects use up degrees of freedom.",
    "debiased": "Scale the covariance by nobs / df_resid, and use t and F tests.",
    "diagonal": "Allow only for each entity's own variance.",
    "distance": (
        "A square DataFrame, one of ifepanel.distance, or 'correlation' for a distance "
        "made from the residuals."
    ),
    "double_bootstrap": (
        "Take intervals and p-values from bootstrapping every draw again."
    ),
    "dynamic_lags": "For how many periods an error moves later regressors.",
    "exact_df": "For PanelOLS's types: count the effects by their rank.",
    "fixed_b": "Widen intervals for the noise of a wide kernel.",
    "group_debias": "Scale by G / (G - 1) for G clusters.",
    "groups": "A column's name, or labels, of the clusters.",
    "hessian": "'observed' or 'expected', in the bootstrap's Newton steps.",
    "inner_reps": (
        "The double bootstrap's draws for each first-level one; by default 100."
    ),
    "iterate": "Update the weights until the coefficients settle, or so many times.",
    "k": "Newton steps on each draw. None iterates to convergence.",
    "kernel": (
        "'rectangular', 'bartlett', 'parzen', 'tukey-hanning' or a function; for "
        "PanelOLS's types 'bartlett', 'parzen' or 'qs'."
    ),
    "lags": (
        "The longest lag at which errors are correlated; for 'analytical', at which an "
        "outcome moves later regressors. If the covariance has lags too, write "
        "method_lags for the method's, and bias_lags for the correction's alone."
    ),
    "lattice": "The two sides of a lattice of entities, for the thesis's closed forms.",
    "lattice_rule": (
        "'text', or 'tables' for a guess at the constant behind its tables."
    ),
    "low_memory": _ALGORITHM,
    "maxiter": "The most steps of the search.",
    "multiplier": (
        "What multiplies the residuals in a wild bootstrap: 'rademacher', 'mammen', "
        "'webb' or 'normal'."
    ),
    "n_sub": "The number of adjacent entities in a window.",
    "n_weak": "How many of the factors may be weak; by default all.",
    "neighbor_distance": (
        "Entities this close are neighbours, in choosing the bandwidth."
    ),
    "order": "The entities in an order that keeps neighbours together.",
    "plugin_model": "The model of dependence by which the bandwidths are chosen.",
    "reps": "The number of draws, or for 'cs' of windows.",
    "restriction": "Choose the bandwidths for this hypothesis, such as 'x = 0'.",
    "rule": "How small covariances shrink: 'soft', 'hard', 'scad' or 'mcp'.",
    "scheme": "What is drawn: 'entities', 'blocks' of periods, or 'wild' multipliers.",
    "studentize": "Take tests from the draws' t statistics.",
    "threshold": (
        "The constant below which a pair's covariance counts as zero, or 'cv'."
    ),
    "time_bandwidth": "How many periods correlation reaches.",
    "time_kernel": "The kernel over lags.",
    "tol": "The relative change at which the search stops.",
    "truncation": (
        "A draw that moves the index by more standard deviations is set aside."
    ),
    "unidentified": (
        "'drop' an entity that lacks a slope, or count the slope as 'zero'."
    ),
    "universal": "Keep or drop a pair of entities at all lags together.",
    "use_correction": "Apply statsmodels' small-sample factor.",
    "use_lsdv": _ALGORITHM,
    "use_lsmr": _ALGORITHM,
    "use_t": "Test against t, not the normal.",
    "weight_matrix": "Your own GLS weights between entities.",
}


def describe(model: Any, argument: str, name: str) -> str:
    table = CHOICES[argument]
    return table.get(f"{model.__name__} {name}") or table[name]
