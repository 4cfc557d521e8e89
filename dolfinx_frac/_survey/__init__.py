"""Recognises meshes that are not a plain domain, from arrays and before any integration."""
