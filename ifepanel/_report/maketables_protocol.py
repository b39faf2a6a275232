"""maketables' plug-in protocol."""

import sys
from typing import Any

import pandas as pd

_STATISTICS = {
    "N": "nobs",
    "se_type": "cov_type",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    "r2_between": "rsquared_between",
    "r2_overall": "rsquared_overall",
    "pseudo_r2": "prsquared",
    "ll": "llf",
    **{
        name: name
        for name in [
            "aic",
            "bic",
            "df_model",
            "df_resid",
            "fvalue",
            "f_pvalue",
            "n_factors",
            "n_entities",
            "n_periods",
        ]
    },
}
_LABELS = {"n_factors": "Factors", "n_entities": "Entities", "n_periods": "Periods"}


class MaketablesProtocol:
    """Lets ``maketables.ETable`` show the effects and the number of factors."""

    __maketables_stat_labels__ = _LABELS

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        table = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        for level in (95, 90):
            bounds = self.conf_int(level=level / 100)
            table |= {f"ci{level}l": bounds["lower"], f"ci{level}u": bounds["upper"]}
        return pd.DataFrame(table).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self: Any) -> str:
        return str(self.model.endog_names)

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        """Named as maketables names PanelOLS's effects, so that they share rows."""
        entity, time = self._level_names
        levels = {"Entity": entity or "entity", "Time": time or "time"}
        return "+".join(str(levels.get(e, e)) for e in self.included_effects) or None

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        wanted = ("N", "n_factors", "r2", "pseudo_r2")
        return [key for key in wanted if hasattr(self, _STATISTICS[key])]

    def __maketables_stat__(self, key: str) -> Any:
        return getattr(self, _STATISTICS.get(key, ""), None)


def claim_maketables() -> None:
    """Put the protocol ahead of maketables' statsmodels reader, if it is loaded.

    That reader takes anything with a ``bse`` and shows its effects as absent, and
    maketables' own ``register_extractor`` can only add to the end of its list.
    """
    extractors = sys.modules.get("maketables.extractors")
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    plugin: Any = getattr(extractors, "PluginExtractor", None)
    if not isinstance(registry, list) or plugin is None:
        return
    if not any(getattr(entry, "for_ifepanel", False) for entry in registry):
        extractor = plugin()
        extractor.for_ifepanel = True
        extractor.can_handle = lambda model: isinstance(model, MaketablesProtocol)
        registry.insert(0, extractor)
