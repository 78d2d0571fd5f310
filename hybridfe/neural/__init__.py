"""The paper's hybrid: the user's finite element space plus one trained model.

Each subpackage imports only from those before it: projection, measurements, training.
"""
