"""Read ``fit``'s arguments: the method, the covariance, the corrections and options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ifepanel._base.correction import Correction
from ifepanel._base.labels import LABELLED
from ifepanel._base.method import Method
from ifepanel._core.checks import check_flag, listing
from ifepanel._core.options import (
    changed_options,
    class_of,
    configured,
    look_up,
    option_names,
    refuse_unknown,
)
from ifepanel._covariance.base import COV_TYPES, CovarianceType

_PREFIX, _BIAS_PREFIX = "method_", "bias_"
# These choose among PanelOLS's algorithms, which all give the same estimate.
_ALGORITHMS = {"use_lsdv", "use_lsmr", "low_memory"}
Methods = Mapping[str, type[Method[Any]]]


@dataclass(frozen=True)
class Request:
    """What the user asked for, with labels not yet matched.

    ``corrections`` holds classes or instances, and ``for_corrections`` the options that
    the user gave to them. ``given`` names every option that the user set, and
    ``method_keys`` the name under which each of the method's options is recorded.
    """

    method_name: str
    method: Method[Any]
    method_keys: dict[str, str]
    cov_name: str
    left_to_default: bool
    covariance: CovarianceType
    corrections: dict[str, Any]
    for_corrections: dict[str, Any]
    given: frozenset[str]
    kept_arguments: dict[str, Any]


def read_request(
    methods: Methods,
    method: Any,
    cov_type: Any,
    bias_correction: Any,
    options: dict[str, Any],
    solver: dict[str, Any],
) -> Request:
    """Check every name before any work is done.

    An option goes to the first that takes it of the covariance, the method and the
    corrections; "method_" before its name sends it to the method. Labelled data go to
    all that take them. A likelihood's correction shares its options with the
    covariance, unless "bias_" comes before their names.
    """
    method_name, chosen = _read_method(methods, method, cov_type)
    cov_name, kind = _read_covariance(method_name, chosen, methods, cov_type)
    shared = set(option_names(chosen)) & set(option_names(kind)) - set(LABELLED)
    keys = {n: _PREFIX * (n in shared) + n for n in option_names(chosen)}
    of_method = {n: options[_PREFIX + n] for n in keys if _PREFIX + n in options}
    of_method |= {name: options[key] for name, key in keys.items() if key in options}
    options = {k: v for k, v in options.items() if k not in [_PREFIX + n for n in keys]}
    defaults = chosen.covariance_defaults(options) if isinstance(kind, type) else {}
    covariance = configured(kind, defaults | options)
    check_flag("debiased", covariance.debiased)
    corrections = _read_corrections(method_name, chosen, covariance, bias_correction)

    own = [k for k in corrections.values() if not issubclass(class_of(k), Correction)]
    of_bias = {}
    for part in own:
        for name in option_names(part):
            key, is_shared = _BIAS_PREFIX + name, name in option_names(covariance)
            keys |= {name: key} if is_shared else {}
            if key in options:
                of_bias[name] = options.pop(key)
            elif is_shared and name in options and isinstance(part, type):
                of_bias[name] = options[name]

    described = f"cov_type={cov_name!r}"
    if method is not None:
        described = f"method={method_name!r} with {described}"
    if corrections:
        described += f" with the correction {listing(corrections)}"
    refuse_unknown(
        options.keys() - _ALGORITHMS,
        [covariance, chosen, *corrections.values()],
        described,
    )
    given = changed_options(covariance) if not isinstance(kind, type) else {}
    given |= options
    taken = {*option_names(covariance), *option_names(chosen)} - set(LABELLED)
    repeated = {"method": method} | {_PREFIX + k: v for k, v in of_method.items()}
    return Request(
        method_name,
        replace(configured(chosen, of_method), **solver),
        keys,
        cov_name,
        cov_type is None,
        covariance,
        corrections,
        {name: value for name, value in given.items() if name not in taken} | of_bias,
        _set_by_user(covariance, given),
        solver if method is None else solver | {"method": repeated},
    )


def _set_by_user(covariance: CovarianceType, given: dict[str, Any]) -> frozenset[str]:
    """A result's cov_kwds lists every option, also those that were never set."""
    if not given.keys() >= set(option_names(covariance)):
        return frozenset(given)
    defaults = {
        f.name: f.default for f in fields(covariance) if isinstance(f.default, str)
    }
    return frozenset(
        k for k, v in given.items() if not (isinstance(v, str) and v == defaults.get(k))
    )


def _read_method(methods: Methods, method: Any, cov_type: Any) -> tuple[str, Any]:
    """Left out, it is the one that owns ``cov_type``, or else the first."""
    if method is not None:
        return look_up("method", method, methods, Method)
    name = cov_type.lower() if isinstance(cov_type, str) else None
    owners = (item for item in methods.items() if name in item[1].own_covariances)
    return next(owners, next(iter(methods.items())))


def _read_covariance(
    method_name: str, method: Method[Any], methods: Methods, cov_type: Any
) -> tuple[str, Any]:
    given = method.default_covariance if cov_type is None else cov_type
    table = {**COV_TYPES, **method.own_covariances}
    name, kind = look_up("cov_type", given, table, CovarianceType)
    others = {n for m in methods.values() for n in m.own_covariances}
    others -= method.own_covariances.keys()
    if not method.accepts(class_of(kind)) or (
        isinstance(given, str) and name in others
    ):
        usable = {k: n for n, k in reversed(table.items()) if n not in others}
        names = [n for k, n in reversed(usable.items()) if method.accepts(k)]
        raise ValueError(
            f"cov_type={name!r} does not serve the method {method_name!r}, which "
            f"takes {listing(sorted(names), len(names))}."
        )
    return name, kind


def _read_corrections(
    method_name: str, method: Method[Any], covariance: CovarianceType, given: Any
) -> dict[str, Any]:
    if method.relates_entities and covariance._resamples_entities:
        raise ValueError(
            f"method={method_name!r} models the correlation between entities, so they "
            "cannot be resampled one by one. Use cov_type='bootstrap' with "
            "scheme='blocks'."
        )
    if given is False or given is np.False_ or given is None:
        return {}
    if isinstance(given, str) and given.lower() == "auto":
        given = method.auto_correction(covariance)
    corrections: dict[str, Any] = {}
    estimated: dict[str, str] = {}
    for item in given if isinstance(given, list | tuple) else [given]:
        if not method.corrections:
            raise ValueError(
                f"The bias correction {item!r} is derived for least squares, and does "
                f"not hold for the estimate of method={method_name!r}. Leave "
                "bias_correction out."
            )
        base = method.correction_base
        name, kind = look_up(
            "bias_correction", item, method.corrections, base, " and False"
        )
        for term in kind.terms or [name]:
            if term in estimated:
                raise ValueError(
                    f"The corrections {estimated[term]!r} and {name!r} both estimate "
                    f"the {term} bias, which would be removed twice. Keep one."
                )
            estimated[term] = name
        corrections[name] = kind
    return corrections
