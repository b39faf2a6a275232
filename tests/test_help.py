"""What ``fit?`` lists is what ``fit`` takes."""

import re

import pytest

import ifepanel
from ifepanel import _help, simulate
from ifepanel._core.options import option_names
from ifepanel._help import wording

# Before other tests register types of their own.
BUILT_IN = ifepanel.covariance.available()
NAMES = ["IFE", "CCE", "IV", "Counterfactual", "Probit", "Logit", "Poisson"]
MODELS = [getattr(ifepanel, f"Panel{name}") for name in NAMES]


def build(kind):
    data = simulate.treated(rng=0).data.assign(y=lambda d: 1 * (d["y"].diff() > 0))
    extra = {"PanelIFE": {"n_factors": 0}, "PanelCounterfactual": {"treatment": "law"}}
    return kind.from_formula(
        "y ~ x + EntityEffects", data, **extra.get(kind.__name__, {})
    )


@pytest.mark.parametrize("kind", MODELS)
def test_every_choice_and_option_that_an_error_offers_is_listed(kind):
    model, text = build(kind), " ".join(kind.fit.__doc__.split())
    for argument, offered in _help.choices(kind).items():
        section = text.partition(f"**{argument}**")[2].partition("**")[0]
        for name in re.findall(r'``"([^"]+)"``', section):
            methods = offered[name][1] or [name]
            arguments = {"method": methods[0], argument: name, "nonsense": 1}
            with pytest.raises(
                ValueError, match="not use the option 'nonsense'"
            ) as caught:
                model.fit(**arguments)
            for option in re.findall(
                r"'(\w+)'", str(caught.value).partition("options are")[2]
            ):
                assert f" ``{option}`` " in text, option
    for method in kind._methods:
        for name in BUILT_IN:
            with pytest.raises(ValueError) as caught:
                model.fit(method=method, cov_type=name, nonsense=1)
            refused = "does not serve" in str(caught.value)
            assert refused or f'``"{name}"``' in text, name


def test_no_sentence_is_left_over():
    offered = [(kind, _help.choices(kind)) for kind in MODELS]
    for argument, table in wording.CHOICES.items():
        names = {name for _, own in offered for name in own[argument]}
        assert {key.split()[-1] for key in table} <= names
    parts = [part for _, own in offered for t in own.values() for part, _ in t.values()]
    assert wording.OPTIONS.keys() <= {n for part in parts for n in option_names(part)}
