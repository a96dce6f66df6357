"""The model of demand, which says who comes and when."""
