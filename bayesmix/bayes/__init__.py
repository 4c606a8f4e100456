"""The posterior: its PyMC model, its samplers, and its draws. Only `builder` and `graphs` import PyMC."""
