"""Families, their derived functions, and generators."""
