"""pyfixest's feols, fepois and feglm, whose scores have no public view."""

from typing import Any

import numpy as np

from ifepanel._estimators.external.hosts.base import (
    Host,
    HostRows,
    check_solved,
    each_its_own,
    name_in,
    small_sample_factor,
)

_KINDS = ("Feols", "Feiv", "Fepois", "Felogit", "Feprobit", "Fegaussian")


def read(results: Any) -> Host | None:
    name = name_in("pyfixest", results)
    if name == "FixestMulti":
        raise TypeError("This holds several fits. Pass one, from fetch_model(0).")
    if name not in _KINDS:
        return None
    if not len(results.coef()):
        raise ValueError("This fit has no coefficient, only fixed effects.")
    if not (hasattr(results, "_scores") and hasattr(results, "_data")):
        raise ValueError(
            "spatial_hac needs the fit's scores and data. Fit without lean=True and "
            "store_data=False."
        )
    scores, bread = np.asarray(results._scores), np.asarray(results._bread)
    if results._is_iv:
        scores = scores @ results._tZZinv @ results._tZX
    params, table = results.coef().rename(None).rename_axis(None), results._data
    names, positions = params.index.tolist(), table.index.to_numpy()
    n_supplied = max(len(table) + len(results._na_index), positions.max() + 1)
    df_resid = float(results._N - len(names) - _count_effects(results))
    absorbed = results._fixef.split("+") if results._has_fixef else []
    check_solved(influence := scores @ bread)
    return Host(
        name,
        str(results._depvar),
        params,
        each_its_own(names),
        influence,
        bread,
        names.index("Intercept") if "Intercept" in names else None,
        df_resid,
        small_sample_factor(results._N, df_resid),
        HostRows(table.index, positions, n_supplied, False, table, renumbered=True),
        None,
        np.arange(len(names)),
        effects=tuple(f"{name.strip()} effects" for name in absorbed),
    )


def _count_effects(results: Any) -> int:
    """All of them: pyfixest's own count depends on the fit's vcov and ssc."""
    if not results._has_fixef:
        return 0
    return 1 + sum(len(np.unique(codes)) - 1 for codes in np.asarray(results._fe).T)
