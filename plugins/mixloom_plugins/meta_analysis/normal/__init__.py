"""Estimates under flat or normal priors on the effects: given tau, every posterior is normal."""
