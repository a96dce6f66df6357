"""Futures, forecasts and replays from a fitted model.

The way of the data is ``Scenario`` -> ``sample`` -> ``Visits`` -> ``serve`` -> ``Simulation``.
"""
