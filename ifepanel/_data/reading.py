"""Turn a model's inputs into validated rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import choose, listing
from ifepanel._core.typing import Array
from ifepanel._data.aligned import Source, category_codes, renumbered
from ifepanel._data.columns import is_single, to_numbers
from ifepanel._data.expressions import Categories, Expression
from ifepanel._data.formula import Values, at_rows, learn_coding
from ifepanel._data.frames import as_pandas, without_empty_rows
from ifepanel._data.index import PanelIndex, read_index
from ifepanel._data.rows import Block, Rows
from ifepanel._data.shifts import Timeline
from ifepanel._data.terms import ParsedFormula, parse_formula
from ifepanel._data.unformulated import expand, label_arrays, learn_levels

TREATMENT = "treatment"


@dataclass(frozen=True)
class RowOptions:
    """The inputs that both constructors share.

    A block is given as columns or, beside a formula, as terms such as "z1 + z2".
    ``keep_given`` asks for the variables in the rows that are dropped, too.
    """

    entity: Any = None
    time: Any = None
    weights: Any = None
    other_effects: Any = None
    missing: str = "drop"
    blocks: Mapping[str, Any] = field(default_factory=dict)
    keep_given: bool = False


def read_frame(data: Any, entity: Any, time: Any) -> Source:
    """A formula's data, and its panel structure."""
    frame = as_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas or polars DataFrame; got {type(data).__name__}."
        )
    frame, empty = without_empty_rows(frame.copy(deep=False))
    return Source(read_index(frame, entity, time), frame, n_empty=empty)


def with_absorbed(
    parsed: ParsedFormula, source: Source, other_effects: Any
) -> tuple[ParsedFormula, Any]:
    """Sort the effects after a bar into entity, time and other effects."""
    index = source.index
    levels = {(index.entities.name,): "entity", (index.periods.name,): "time"}
    effects = parsed.effects | {levels[a] for a in parsed.absorbed if a in levels}
    parts = (
        [] if other_effects is None else [source.align(other_effects, "other_effects")]
    )
    for names in (names for names in parsed.absorbed if names not in levels):
        codes = category_codes(source.align(list(names), "The formula"))
        combined = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
        column = np.where(codes.min(axis=0) < 0, np.nan, combined)
        parts.append(pd.DataFrame({"^".join(names): column}))
    if len(parts) > (other_effects is not None):
        other_effects = pd.concat([p.set_axis(index.row_labels) for p in parts], axis=1)
    return replace(parsed, effects=effects), other_effects


def _evaluated(
    codes: list[str],
    parsed: ParsedFormula,
    source: Source,
    namespace: Mapping[str, Any],
) -> tuple[dict[str, Expression], Values]:
    frame, index = source.frame, source.index
    timeline = cache(partial(Timeline.of, index))
    expressions, values = {}, {}
    for code in dict.fromkeys(codes):
        expression = Expression.capture(code, parsed.placeholders, frame, namespace)
        expressions[code] = expression
        values[code] = expression.evaluate(frame, {}, timeline)
        expression.check(frame, index, values[code])
    return expressions, values


def read_formula(
    formula: str,
    parsed: ParsedFormula,
    source: Source,
    namespace: Mapping[str, Any],
    options: RowOptions,
) -> Rows:
    """The rows of a formula's model."""
    frame: pd.DataFrame = source.frame
    codes = dict.fromkeys(code for term in parsed.terms for code in term)
    expressions, values = _evaluated(
        [parsed.outcome, *codes], parsed, source, namespace
    )
    y, y_name = values[parsed.outcome], expressions[parsed.outcome].name
    if isinstance(y, Categories):
        y = to_numbers(pd.Series(y.values), y_name)[None]
    if len(y) != 1:
        raise ValueError(f"The outcome {y_name!r} must be a single column.")
    checked = [
        (expressions[code].name, v.values.isna() if isinstance(v, Categories) else v)
        for code, v in values.items()
        if code != parsed.outcome
    ]
    blocks = {
        role: _align_block(given, role, source)
        if (terms := _as_terms(given, frame)) is None
        else _evaluate_block(terms, role, source, namespace)
        for role, given in options.blocks.items()
    }
    rows = _usable(source, y[0], y_name, checked, blocks, options)
    everywhere = values
    if not rows.kept.all():
        values = {code: at_rows(value, rows.kept) for code, value in values.items()}
    coding = learn_coding(
        parsed, {code: expressions[code] for code in codes}, values, len(rows.y)
    )
    x = coding.columns(values, len(rows.y))
    if options.keep_given:
        whole = x if rows.kept.all() else coding.lenient_columns(everywhere, len(frame))
        parts = [Block([y_name], y), Block(coding.names, whole), *blocks.values()]
        rows = _with_given(rows, parts, options)
    single = {name for name, column in frame.items() if is_single(column)}
    outcome = expressions[parsed.outcome].variables & set(frame.columns)

    def columns_of(chosen: Callable[[Expression], Any]) -> list[str]:
        terms = zip(parsed.terms, coding.terms.values(), strict=True)
        return [
            name
            for term, names in terms
            if any(chosen(expressions[code]) for code in term)
            for name in names
        ]

    return replace(
        rows,
        x=x,
        x_names=coding.names,
        formula=formula,
        coding=coding,
        single=columns_of(lambda expression: single and expression.variables & single),
        lagged=columns_of(lambda expression: expression.shifted_variables & outcome),
        notes=parsed.notes,
        endogenous=[
            name
            for term, names in zip(parsed.terms, coding.terms.values(), strict=True)
            if parsed.shown(term) in parsed.endogenous
            for name in names
        ],
    )


def _with_given(rows: Rows, variables: list[Block], options: RowOptions) -> Rows:
    """Fill in ``Rows.given``; NaN in rows without a positive weight or a category.

    A treatment stays known there, since it dates the entity's other rows.
    """
    source, barred = rows.source, np.zeros(len(rows.kept), dtype=bool)
    if options.weights is not None:
        barred |= ~(_read_weights(source, options.weights) > 0)
    if options.other_effects is not None:
        frame = source.align(options.other_effects, "other_effects")
        barred |= frame.isna().any(axis=1).to_numpy()
    first: dict[str, Array] = {}
    for name, values in (
        pair for block in variables for pair in zip(*block, strict=True)
    ):
        own = first.setdefault(name, values)
        if own is not values and not np.allclose(
            own[rows.kept], values[rows.kept], 1e-12, 0
        ):
            raise ValueError(
                f"Two different variables are named {name!r}. Rename one, as in "
                "x.shift().rename('lagged_x')."
            )
    dating = rows.blocks[TREATMENT].names if TREATMENT in rows.blocks else []
    given = {
        name: values
        if rows.kept.all()
        else np.where(barred & (name not in dating) | np.isinf(values), np.nan, values)
        for block in variables
        for name, values in zip(*block, strict=True)
    }
    return replace(rows, given=given)


def _as_terms(given: Any, frame: pd.DataFrame) -> str | None:
    """A formula's right side, if the input is text: terms, or names of columns."""
    items = given if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, str) for item in items):
        return None
    return " + ".join(f"`{item}`" if item in frame.columns else item for item in items)


def _evaluate_block(
    terms: str, role: str, source: Source, namespace: Mapping[str, Any]
) -> Block:
    """Terms coded as if beside an intercept, which is then left out."""
    columns, size = getattr(source.frame, "columns", ()), len(source.index)
    parsed = parse_formula(f"_ ~ 1 + {terms}", columns)
    if parsed.effects or parsed.absorbed or parsed.instruments:
        raise ValueError(f"{terms!r} can hold only variables. Take the effects out.")
    codes = [code for term in parsed.terms for code in term]
    expressions, values = _evaluated(codes, parsed, source, namespace)
    for value in values.values():
        if isinstance(value, Categories):
            _check_levels(role, value.values.remove_unused_categories().categories)
    coding = learn_coding(parsed, expressions, values, size)
    first = int(() in parsed.terms)
    return Block(coding.names[first:], coding.columns(values, size)[first:])


def _align_block(given: Any, role: str, source: Source) -> Block:
    frame = source.align(given, role).rename(columns=str)
    levels = learn_levels(frame, np.ones(len(frame), dtype=bool))
    for known in filter(None, levels.values()):
        _check_levels(role, known)
    values, names = expand(frame, levels)
    return Block(names, values)


def _check_levels(role: str, levels: Any) -> None:
    """A dummy for the second level could as well mean no treatment."""
    if role == TREATMENT and list(levels) not in ([0, 1], [0], [1]):
        raise ValueError(
            f"The treatment must be 0 or 1, and has the categories {listing(levels)}. "
            "Say which is treated, with a column such as data['status'] == 'treated'."
        )


def _is_wide(dependent: Any, exog: Any, options: RowOptions) -> bool:
    """Whether the outcome is periods by entities, as PanelOLS takes it."""
    return (
        isinstance(dependent, pd.DataFrame)
        and dependent.index.nlevels == dependent.columns.nlevels == 1
        and options.entity is None
        and isinstance(exog, pd.Series | pd.DataFrame)
        and exog.index.nlevels == 2
        and dependent.columns.isin(exog.index.unique(0)).all()
    )


def read_variables(dependent: Any, exog: Any, options: RowOptions) -> Rows:
    """The rows of a model given as an outcome and regressors."""
    dependent, exog = as_pandas(dependent), as_pandas(exog)
    labelled = isinstance(dependent, pd.Series | pd.DataFrame)
    if _is_wide(dependent, exog, options):
        dependent = dependent.unstack().rename("y")
    if not labelled and isinstance(exog, pd.DataFrame) and exog.index.nlevels == 2:
        dependent = Source(read_index(exog), None).align(dependent, "dependent")
        dependent = dependent.set_axis(exog.index).rename(columns={0: "y"})
        labelled = True
    if not labelled:
        dependent, exog = label_arrays(dependent, exog)
    if isinstance(dependent, pd.Series):
        dependent = dependent.to_frame(
            "y" if dependent.name is None else dependent.name
        )
    if isinstance(exog, pd.Series) and exog.name is None:
        exog = exog.rename("x1")
    n_empty = 0
    paired = isinstance(exog, pd.DataFrame) and exog.index.equals(dependent.index)
    if paired and dependent.iloc[:, :1].isna().any(axis=None):
        both, n_empty = without_empty_rows(pd.concat([dependent, exog], axis=1))
        width = dependent.shape[1]
        dependent, exog = both.iloc[:, :width], both.iloc[:, width:]
    keys = [key for key in (options.entity, options.time) if isinstance(key, str)]
    holder = exog if isinstance(exog, pd.DataFrame) else dependent
    if not holder.index.equals(dependent.index) or not holder.columns.isin(keys).any():
        holder = dependent
    index = read_index(holder, options.entity, options.time)
    labelled_exog = isinstance(exog, pd.Series | pd.DataFrame)
    if exog is None:
        exog = dependent.iloc[:, :0]
    else:
        exog = Source(index, None).align(exog, "exog").set_axis(dependent.index)
    if not labelled_exog:
        exog = exog.rename(columns=lambda position: f"x{position + 1}")
    source = Source(index, exog.copy(deep=False), labelled, n_empty)
    exog = exog.drop(columns=keys, errors="ignore").rename(columns=str)
    dependent = dependent.drop(columns=keys, errors="ignore")
    if dependent.shape[1] != 1:
        raise ValueError(
            f"dependent must be one column; it has {listing(dependent.columns)}."
        )
    y_name = str(dependent.columns[0])
    y = to_numbers(dependent.iloc[:, 0], y_name)
    checked = []
    for name, known in learn_levels(exog, np.ones(len(y), dtype=bool)).items():
        column = exog[name]
        if known is None:
            checked.append((name, to_numbers(column, name)[None]))
        else:
            checked.append((name, column.isna().to_numpy()))
    blocks = {k: _align_block(v, k, source) for k, v in options.blocks.items()}
    rows = _usable(source, y, y_name, checked, blocks, options)
    levels = learn_levels(exog, rows.kept)
    x, names = expand(exog if rows.kept.all() else exog[rows.kept], levels)
    if options.keep_given:
        if y_name in names:
            raise ValueError(
                f"The outcome and a regressor are both named {y_name!r}, and this "
                "model finds its variables by name. Rename one of them."
            )
        seen = {k: exog[k].where(exog[k].isin(v)) for k, v in levels.items() if v}
        whole = x if rows.kept.all() else expand(exog.assign(**seen), levels)[0]
        parts = [Block([y_name], y[None]), Block(names, whole), *blocks.values()]
        rows = _with_given(rows, parts, options)
    return replace(rows, x=x, x_names=names, levels=levels)


def _usable(
    source: Source,
    y: Array,
    y_name: str,
    regressors: list[tuple[str, Array]],
    blocks: dict[str, Block],
    options: RowOptions,
) -> Rows:
    """The rows that are kept, with ``x`` still empty.

    Each of ``regressors`` is a name, with (m, n) numbers or a mask of missing values.
    """
    index = source.index
    refuse = choose("missing", options.missing, {"drop": False, "raise": True})
    # Names can repeat: a shifted Series keeps that of the original.
    variables = [(y_name, y[None]), *regressors]
    for names, values in blocks.values():
        variables += zip(names, values[:, None], strict=True)
    weights, groups, group_names = None, np.zeros((0, len(y)), dtype=np.int64), []
    if options.weights is not None:
        weights = _read_weights(source, options.weights)
        variables.append(("weights", weights[None]))
    if options.other_effects is not None:
        frame = source.align(options.other_effects, "other_effects")
        groups, group_names = category_codes(frame), [str(c) for c in frame.columns]
        variables.append(("other_effects", groups.min(axis=0) < 0))
    missing, infinite = np.zeros(len(y), dtype=bool), []
    for name, values in variables:
        if values.ndim == 2 and np.isfinite(values).all():
            continue
        absent = np.isnan(values).sum(axis=0) > 0 if values.ndim == 2 else values
        _check_missing(index, name, absent, refuse)
        missing |= absent
        if values.ndim == 2:
            infinite.append((name, np.isinf(values).any(axis=0)))
    rows = Rows(
        source=source,
        kept=np.ones(len(y), dtype=bool),
        index=index,
        y=y.copy(),
        y_name=y_name,
        x=np.zeros((0, len(y))),
        x_names=[],
        weights=weights,
        groups=renumbered(groups),
        group_names=group_names,
        dropped={"that are empty": source.n_empty} if source.n_empty else {},
        blocks=blocks,
    ).take(~missing, "with missing values")
    if rows.weights is not None:
        rows = rows.take(rows.weights > 0, "with zero weight")
    if not len(rows.y):
        raise ValueError(
            "No row is left once those with missing values or zero weight are dropped."
        )
    for name, mask in infinite:
        if (mask & rows.kept).any():
            raise ValueError(
                f"{name!r} is infinite in the rows "
                f"{index.describe_rows(mask & rows.kept)}, as the log of zero or a "
                "division by zero would be. Drop those rows or change the term."
            )
    return rows


def _check_missing(index: PanelIndex, name: str, absent: Array, refuse: bool) -> None:
    if absent.all():
        raise ValueError(f"{name!r} is missing (NaN) in every row.")
    if refuse and absent.any():
        raise ValueError(
            f"{name!r} is missing (NaN) in the rows {index.describe_rows(absent)}. "
            "Fill them in, or pass missing='drop'."
        )


def _read_weights(source: Source, given: Any) -> Array:
    frame = source.align(given, "weights")
    if frame.shape[1] != 1:
        raise ValueError(f"weights must be one column; got {frame.shape[1]}.")
    name = frame.columns[0]
    weights = to_numbers(frame.iloc[:, 0], name if isinstance(name, str) else "weights")
    if (weights < 0).any():
        rows = source.index.describe_rows(weights < 0)
        raise ValueError(
            f"weights are negative in the rows {rows}. Weights must be positive; "
            "a zero drops its row."
        )
    return weights.copy()
