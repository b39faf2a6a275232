"""The refined spatial HAC, which is this package's own."""
