"""Turn customers into tensors: scalers, covariates, the calendar and the load."""
