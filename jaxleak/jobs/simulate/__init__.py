"""Simulated observations."""
