"""Monte-Carlo studies that compare the methods' losses on data from a known covariance."""
