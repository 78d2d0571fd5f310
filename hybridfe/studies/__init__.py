"""Studies on top of the hp solver: a solve as a function of its inputs, with its gradients."""
