"""Holding a model against what happened: `scores` measures, and `reports` renders what it is handed."""
