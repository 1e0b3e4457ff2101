"""Distributed-memory model reduction."""
