"""Networks and their inputs in plain torch, with no training framework."""
