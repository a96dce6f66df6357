"""Writing customers as the log that a model was trained on had them."""
