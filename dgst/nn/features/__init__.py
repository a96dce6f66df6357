"""From customers to tensors: scalers, covariates, the calendar and the load."""
