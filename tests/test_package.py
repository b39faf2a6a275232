"""The package as a whole: its example, its layers and its public names."""

import ast
import inspect
import warnings
from pathlib import Path

import pytest

import ifepanel
from ifepanel.__main__ import main

ROOT = Path(ifepanel.__file__).parent
# Data flow down this list, and a module imports only from its own line or above.
LAYERS = [
    ["exceptions", "_core"],
    ["_effects"],
    ["_fit", "_binary"],
    ["_tuning"],
    ["_bias", "covariance", "_diagnostics"],
    ["_panel", "distance"],
    ["_results"],
    ["_models", "_spatial"],
    ["_tables", "plots", "simulate"],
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
            elif RANK[layer] < RANK["_panel"]:
                assert parts[0] not in ("pandas", "statsmodels", "patsy"), path


@pytest.mark.parametrize("module", ["", "covariance", "distance", "plots", "simulate"])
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
    assert ["LS", "CS", "GLS", "SHAC"] in [
        line.split() for line in printed.splitlines()
    ]
