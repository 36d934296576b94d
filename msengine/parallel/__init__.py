"""Repeated work on threads or a cluster, with its progress."""
