"""Reading and writing the tables that users keep their data in."""

from mse.tables.reading import read

__all__ = ["read"]
