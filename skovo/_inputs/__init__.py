"""Check what users pass, and turn it into a problem for the fitting layer."""
