"""How models of formats 1 and 2 simulate. No model that is trained today comes here.

Their networks never learned to do without the latest durations, so a simulation feeds them their own draws. That needs
a compiled copy of the networks, and several guards against drift.
"""
