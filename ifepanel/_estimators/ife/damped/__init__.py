"""The damped estimator, which is this package's own. docs/real-panels.md derives it."""
