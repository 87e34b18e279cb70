"""Runs a stack of layers on a plant, and keeps what happened."""
