"""The one closed loop, for every kind of truth and procedure."""
