"""The figures that the docs quote, written out from the recorded runs.

Each module has generators of text that its page must hold: whole tables, and phrases.
"""
