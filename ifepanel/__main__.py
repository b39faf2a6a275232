"""Fit Munnell's (1990) panel of US states: ``python -m ifepanel``."""

from linearmodels.datasets import munnell

from ifepanel import PanelIFE, compare

FORMULA = (
    "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP"
    " + EntityEffects + TimeEffects"
)


def main() -> None:
    """Print the spatial HAC summary, then the damped fit beside four others."""
    model = PanelIFE.from_formula(
        FORMULA, munnell.load(), entity="STATE", time="YR", n_factors=2
    )
    result = model.fit(cov_type="shac")
    print(result.summary(), end="\n\n")
    methods = {
        "LS": result.get_robustcov_results("hr"),
        "CS": result.get_robustcov_results("cs"),
        "GLS": result.get_robustcov_results("gls"),
        "SHAC": result,
        "Damped": model.fit(method="damped"),
    }
    print(compare(methods))


if __name__ == "__main__":
    main()
