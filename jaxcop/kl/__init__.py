"""Generating models, their projection onto the families, and its gradients."""
