"""Hydra configs, installed as ``dgst.configs``."""
