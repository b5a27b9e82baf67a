"""Order-value descent. This layer knows no data and no scikit-learn."""
