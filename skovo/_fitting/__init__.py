"""From a model and data to a fit: search, outlier test, refit and uncertainty."""
