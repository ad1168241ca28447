"""What the server tells its operators: JSON logs and Prometheus metrics."""
