"""The posterior: its PyMC model, its samplers, and what is made of the draws. Only `builder` and `graphs` import PyMC."""
