"""Parameters, optimisers, outliers and covariance."""
