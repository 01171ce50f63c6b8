"""The example models and images."""
