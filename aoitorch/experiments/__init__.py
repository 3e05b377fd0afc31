"""Runs and studies, from config to result. Only this layer knows Hydra and run folders."""
