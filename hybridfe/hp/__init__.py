"""The default solver: hp finite elements with singular enrichment.

Each subpackage imports only from those before it: spaces, linalg, discrete, estimators, adaptation,
analyses.
"""
