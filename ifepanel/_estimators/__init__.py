"""One folder for each model. A new estimator goes here."""
