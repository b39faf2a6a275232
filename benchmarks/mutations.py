"""Break random lines of the numerical code, and count the breaks that the tests catch.

python benchmarks/mutations.py FOLDER [--count 120] [--seed 0] [--only N ...]

It works on a copy of the project in FOLDER, which it makes and reuses. The breaks are
Cosmic Ray's. Each meets the tests that run its line, until one fails or time is up.
Read the survivors: some change only the speed, or nothing. Needs a system with fork.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import coverage
import linearmodels.panel  # noqa: F401  (imported once here, and not by every run)
import parso
import pytest
import statsmodels.api  # noqa: F401
from cosmic_ray.ast import ast_nodes
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

NUMERICAL = ["_factors", "_covariance", "_space", "_resampling", "_estimators"]
NUMERICAL += ["_core/linalg.py", "_core/layout.py", "_core/quasi_newton.py"]
NOT_NUMERICAL = {"model.py", "results.py", "notes.py", "hosts.py", "locations.py"}
# Breaks that leave working code; most of the others only raise a TypeError.
KINDS = ["Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul", "Pow_Mul", "Delete_USub"]
KINDS += ["Lt_Gt", "Gt_Lt", "LtE_Gt", "GtE_Lt", "Eq_NotEq", "NumberReplacer"]
KINDS += ["AndWithOr", "OrWithAnd"]


def copy_project(folder):
    root = Path(__file__).parents[1]
    for name in ("ifepanel", "tests", "benchmarks", "docs"):
        shutil.copytree(root / name, folder / name)
    for name in ("pyproject.toml", "README.md", "CHANGELOG.md"):
        shutil.copy(root / name, folder)
    traced = ["tests", "-q", "--cov=ifepanel", "--cov-context=test", "--cov-report="]
    subprocess.run([sys.executable, "-m", "pytest", *traced], cwd=folder, check=True)


def breaks_by_line():
    """For each line inside a function, its breaks as (operator, occurrence)."""
    found = defaultdict(list)
    names = [n for n in operator_names() if n.endswith(tuple(KINDS))]
    roots = [Path("ifepanel") / name for name in NUMERICAL]
    paths = [p for r in roots for p in (sorted(r.rglob("*.py")) if r.is_dir() else [r])]
    for path in (p for p in paths if p.name not in NOT_NUMERICAL):
        nodes = list(ast_nodes(parso.parse(path.read_text())))
        for name in sorted(names):
            operator = get_operator(name)()
            places = [(n, at) for n in nodes for at in operator.mutation_positions(n)]
            for occurrence, (node, (start, _)) in enumerate(places):
                if node.search_ancestor("funcdef") and not node.search_ancestor(
                    "fstring", "raise_stmt", "parameters"
                ):
                    found[path, start[0]].append((name, occurrence))
    return found


def tests_of(traces, path, line):
    """The tests that run the line, taking turns among the test functions."""
    contexts, by_function = traces.contexts_by_lineno(str(path.resolve())), {}
    for context in sorted(contexts.get(line, [])):
        if test := context.rpartition("|")[0]:
            by_function.setdefault(test.partition("[")[0], []).append(test)
    # Tests in a folder named like the module's come first.
    near = {part.strip("_") for part in path.with_suffix("").parts[1:]}
    groups = sorted(by_function.items(), key=lambda g: -sum(n in g[0] for n in near))
    turns = itertools.zip_longest(*(cases for _, cases in groups))
    return [test for turn in turns for test in turn if test]


def run_tests(tests):
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    sys.path.insert(0, os.getcwd())
    quick = ["-x", "--tb=no", "--assert=plain", "-p", "no:cacheprovider", "--no-cov"]
    for start, stop in itertools.pairwise([0, 6, 40, 200, len(tests) + 200]):
        if tests[start:stop] and (status := pytest.main([*quick, *tests[start:stop]])):
            os._exit(status)
    os._exit(0)


def outcome(tests, seconds):
    run = multiprocessing.get_context("fork").Process(target=run_tests, args=[tests])
    run.start()
    run.join(seconds)
    status = run.exitcode
    run.kill()
    return {None: "undecided", 0: "survived", 1: "caught"}.get(status, "error")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=200, help="for each break")
    parser.add_argument("--only", type=int, nargs="+", help="numbers of breaks")
    parser.add_argument("--within", default="", help="part of the names of the tests")
    options = parser.parse_args()
    if not options.folder.exists():
        copy_project(options.folder)
    os.chdir(options.folder)
    traces = coverage.CoverageData()
    traces.read()
    rng, breaks, outcomes = random.Random(options.seed), breaks_by_line(), []
    for number, (path, line) in enumerate(rng.sample(sorted(breaks), options.count)):
        name, occurrence = rng.choice(breaks[path, line])
        if options.only and number not in options.only:
            continue
        source = path.read_text()
        broken = mutate_code(source, get_operator(name)(), occurrence)
        try:
            path.write_text(broken)
            tests = [t for t in tests_of(traces, path, line) if options.within in t]
            outcomes.append(outcome(tests, options.seconds))
        finally:
            path.write_text(source)
            shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
        text = broken.splitlines()[line - 1].strip()
        print(number, outcomes[-1], f"{path}:{line}", text, flush=True)
    print(f"\n{outcomes.count('caught')} of {len(outcomes)} breaks were caught.")


if __name__ == "__main__":
    main()
