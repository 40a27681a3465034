"""Advice from real tables: one decision, its workings, and exceptional circumstances."""
