"""The one EM driver: a compiled pass over rows, the climb, and the starts."""
