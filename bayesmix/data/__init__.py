"""Users' tables and files: reading them, walking their rows in parts, and summarising their columns."""
