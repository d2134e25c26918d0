"""The integrity monitor, which judges an estimator from outside."""
