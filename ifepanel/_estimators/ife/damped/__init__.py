"""The damped estimator: this package's own, derived in docs/robust-intervals.md."""
