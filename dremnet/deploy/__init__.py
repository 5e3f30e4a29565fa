"""Runs in containers: files for Compose, Swarm and Kubernetes, and the image that they share."""
