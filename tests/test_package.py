"""The package as a whole: its example, its layers and its public names."""

import ast
import inspect
import warnings
from collections import Counter
from pathlib import Path

import pytest

import ifepanel
from ifepanel.__main__ import main

ROOT = Path(ifepanel.__file__).parent
# Data flow down this list, and a module imports only from its own line or above.
LAYERS = [
    ["exceptions", "_core"],
    ["_space", "_factors", "_resampling"],
    ["_covariance"],
    ["_data", "distance", "_report"],
    ["_base"],
    ["_estimators"],
    ["bias", "covariance", "datasets", "plots", "simulate"],
    ["_help"],
    ["__init__"],
    ["__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


def test_imports_point_one_way_and_numerics_know_no_labels():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for parts in imports(path):
            if parts[0] == "ifepanel":
                assert RANK[[*parts, "__init__"][1]] <= RANK[layer], (path, parts)
            elif RANK[layer] < RANK["_data"]:
                assert parts[0] not in ("pandas", "statsmodels", "patsy"), path


def test_estimators_do_not_import_one_another():
    for path in (ROOT / "_estimators").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for parts in imports(path):
            assert parts[1:2] != ["_estimators"] or parts[2] == own, (path, parts)


def test_no_two_types_share_a_name():
    names = Counter()
    for path in ROOT.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                names[node.name.lstrip("_")] += 1
            elif isinstance(node, ast.AnnAssign):
                names[node.target.id] += ast.unparse(node.annotation) == "TypeAlias"
    assert [name for name, count in names.items() if count > 1] == []


def test_results_do_not_reach_into_their_model():
    for path in ROOT.rglob("*.py"):
        if path.name != "formats.py" and "external" not in path.parts:
            assert ".model._" not in path.read_text(encoding="utf-8"), path


@pytest.mark.parametrize(
    "module", ["", "bias", "covariance", "datasets", "distance", "plots", "simulate"]
)
def test_every_public_name_has_an_example(module):
    owner = getattr(ifepanel, module) if module else ifepanel
    for name in owner.__all__:
        value = getattr(owner, name)
        assert inspect.ismodule(value) or ">>>" in value.__doc__, name


def test_the_example_prints_its_tables_without_a_warning(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        main()
    printed = capsys.readouterr().out
    assert "Bias bandwidth" in printed
    assert ["LS", "CS", "GLS", "SHAC", "Damped"] in [
        line.split() for line in printed.splitlines()
    ]
