"""Treatment effects by imputing the untreated outcome (Xu 2017; Liu et al. 2024)."""
