"""What every estimator inherits: the model, its fit, its results and saving."""
