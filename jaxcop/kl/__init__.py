"""Generating models, their quadrature, the KL projection and its gradients."""
